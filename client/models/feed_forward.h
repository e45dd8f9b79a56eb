#ifndef BEACON_CLIENT_MODELS_FEED_FORWARD_H_
#define BEACON_CLIENT_MODELS_FEED_FORWARD_H_

#include <memory>

#include "client/models/decoder.h"

namespace beacon {

// Adds the second half of a decoder's block: its MLP, its experts, or both.
void AddFeedForward(const std::shared_ptr<const DecoderBlock>& parts, double branch_scale,
                    Block& block);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_FEED_FORWARD_H_
