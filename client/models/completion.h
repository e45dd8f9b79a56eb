#ifndef BEACON_CLIENT_MODELS_COMPLETION_H_
#define BEACON_CLIENT_MODELS_COMPLETION_H_

#include "client/checkpoint/checkpoint.h"
#include "client/models/decoder.h"

namespace beacon {

// Gives a family's description whole names, as this checkpoint has them, and each layer its shape.
void Complete(Decoder& decoder, const Checkpoint& checkpoint);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_COMPLETION_H_
