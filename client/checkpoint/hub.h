#ifndef BEACON_CLIENT_CHECKPOINT_HUB_H_
#define BEACON_CLIENT_CHECKPOINT_HUB_H_

#include <filesystem>

namespace beacon {

// `model` itself, unless nothing has that name and it is a Hub id, such as "Qwen/Qwen3-8B", whose
// main revision is in the local Hugging Face cache. Then it is that snapshot's folder.
std::filesystem::path FindModelFolder(const std::filesystem::path& model);

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_HUB_H_
