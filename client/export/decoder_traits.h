#ifndef BEACON_CLIENT_EXPORT_DECODER_TRAITS_H_
#define BEACON_CLIENT_EXPORT_DECODER_TRAITS_H_

#include <absl/status/status.h>

#include <cstdint>
#include <string>

#include "client/models/decoder.h"

namespace beacon {

// OK if, given the same weights, `run` computes what `model` does on texts of up to `context`
// tokens. If not, names the first size or option in which `runtime`, which would run it, differs.
absl::Status CheckSameFunction(const Decoder& model, const Decoder& run, int64_t context,
                               const std::string& runtime);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_DECODER_TRAITS_H_
