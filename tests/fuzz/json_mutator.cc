// libFuzzer's byte mutations seldom leave JSON valid. This mutator mostly changes the tree, so that
// inputs get past the JSON parser and into our code.

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <nlohmann/json.hpp>
#include <random>
#include <string>
#include <vector>

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t max_size);

namespace {

using nlohmann::json;

std::string MutateString(std::string text) {
  const size_t size = text.size();
  text.resize(size + 16);
  text.resize(LLVMFuzzerMutate(reinterpret_cast<uint8_t*>(text.data()), size, text.size()));
  return text;
}

void MutateTree(json& root, std::minstd_rand& random) {
  static const json awkward = json::parse(R"([null, true, false, "", [], {}, 0, 1, -1, 0.5, 1e300,
      2147483647, 4294967296, 4611686018427387904, 9223372036854775807, 18446744073709551615])");
  std::vector<json*> nodes = {&root};
  for (size_t i = 0; i < nodes.size(); ++i) {
    if (!nodes[i]->is_structured()) continue;
    for (json& child : *nodes[i]) nodes.push_back(&child);
  }
  json& node = *nodes[random() % nodes.size()];
  const json other = *nodes[random() % nodes.size()];
  const auto choice = random() % 4;
  if (choice == 0) {
    node = random() % 2 == 0 ? other : awkward[random() % awkward.size()];
  } else if (choice == 1 && node.is_structured() && !node.empty()) {
    node.erase(std::next(node.begin(), random() % node.size()));
  } else if (node.is_string()) {
    node = MutateString(node);
  } else if (node.is_array()) {
    node.push_back(node.empty() || choice == 2 ? other : json(node[random() % node.size()]));
  } else if (node.is_object()) {
    node[other.is_string() ? other.get<std::string>() : MutateString("type")] = other;
  } else {
    node = node.is_boolean() ? json(node == false) : awkward[random() % awkward.size()];
  }
}

}  // namespace

extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t max_size,
                                          unsigned seed) {
  std::minstd_rand random(seed);
  json root = json::parse(data, data + size, nullptr, false);
  if (!root.is_discarded() && random() % 8 != 0) {
    MutateTree(root, random);
    const std::string text = root.dump(-1, ' ', false, json::error_handler_t::replace);
    if (text.size() <= max_size) return std::copy(text.begin(), text.end(), data) - data;
  }
  return LLVMFuzzerMutate(data, size, max_size);
}
