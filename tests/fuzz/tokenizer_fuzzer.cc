// An input is one JSON object, with a model's tokenizer files and a text to encode.

#include <algorithm>
#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "client/data/tokenizer/tokenizer.h"
#include "tests/fuzz/require.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using beacon::Require;
  using beacon::tokenizer::Json;
  Json input = Json::parse(data, data + size, nullptr, false);
  if (!input.is_object() || !input["text"].is_string()) return -1;
  auto tokenizer = beacon::tokenizer::Tokenizer::Parse(
      {std::move(input["tokenizer"]), std::move(input["tokenizer_config"]),
       std::move(input["special_tokens_map"]), std::move(input["config"])});
  if (!tokenizer.ok()) {
    const auto message = tokenizer.status().message();
    Require(message.size() < 1000 && std::none_of(message.begin(), message.end(),
                                                  [](unsigned char byte) { return byte < ' '; }),
            "a message is one short line");
    return 0;
  }
  const auto text = input["text"].get<std::string>();
  std::vector<int32_t> first;
  std::vector<int32_t> again;
  if (!tokenizer->Encode(text, first).ok()) return 0;
  Require(tokenizer->Encode(text, again).ok() && again == first, "the cache changes no id");
  Require(std::all_of(first.begin(), first.end(), [](int32_t id) { return id >= 0; }),
          "no id is negative");
  return 0;
}
