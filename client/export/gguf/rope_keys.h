#ifndef BEACON_CLIENT_EXPORT_GGUF_ROPE_KEYS_H_
#define BEACON_CLIENT_EXPORT_GGUF_ROPE_KEYS_H_

#include <cstdint>

#include "client/export/gguf/families.h"
#include "client/models/rope.h"

namespace beacon::gguf {

// Adds the keys and divisors of the rope of the blocks that see all earlier tokens.
void AddRope(const Rope& rope, Network& network);

// The reverse: a config's rope_parameters, for the rope that llama.cpp would use.
Json RopeParameters(const Config& keys, const Network& network, int64_t head_size);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_ROPE_KEYS_H_
