#include "client/data/text_file.h"

#include <absl/strings/str_format.h>
#include <unicode/ucnv.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "client/data/files.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

// The encoding that a byte-order mark declares, if it is UTF-16 or UTF-32.
const char* WideEncoding(std::string_view bytes) {
  if (bytes.starts_with({"\xFF\xFE\0\0", 4})) return "UTF-32LE";
  if (bytes.starts_with({"\0\0\xFE\xFF", 4})) return "UTF-32BE";
  if (bytes.starts_with("\xFF\xFE")) return "UTF-16LE";
  return bytes.starts_with("\xFE\xFF") ? "UTF-16BE" : nullptr;
}

// Exported text may hold a stray NUL, where Western text in UTF-16 has one for each letter.
bool IsFullOfNuls(std::string_view bytes) {
  const std::string_view head = bytes.substr(0, 1024);
  return 10 * std::count(head.begin(), head.end(), '\0') > std::ssize(head);
}

absl::StatusOr<std::string> ToUtf8(const std::string& bytes, const char* encoding) {
  UErrorCode error = U_ZERO_ERROR;
  const icu::LocalUConverterPointer source(ucnv_open(encoding, &error));
  ucnv_setToUCallBack(source.getAlias(), UCNV_TO_U_CALLBACK_STOP, nullptr, nullptr, nullptr,
                      &error);
  std::string text(bytes.size() / 2 * 3 + 1, '\0');
  const int32_t size = ucnv_toAlgorithmic(UCNV_UTF8, source.getAlias(), text.data(), text.size(),
                                          bytes.data(), bytes.size(), &error);
  if (U_FAILURE(error)) {
    return Invalid("is marked as ", encoding,
                   " but is damaged or cut short; save it again as UTF-8");
  }
  text.resize(size);
  return text;
}

void UnifyNewlines(std::string& text) {
  size_t kept = std::min(text.find('\r'), text.size());
  for (size_t at = kept; at < text.size(); ++at) {
    if (text[at] == '\r' && text[at + 1] == '\n') continue;
    text[kept++] = text[at] == '\r' ? '\n' : text[at];
  }
  text.resize(kept);
}

absl::Status CheckUtf8(std::string_view text) {
  for (size_t at = 0; at < text.size();) {
    const size_t begin = at;
    if (tokenizer::NextCodePoint(text, at) >= 0) continue;
    return Invalid(absl::StrFormat(
        "line %d is not UTF-8 (byte 0x%02X); if the file is in Windows-1252 or another code page, "
        "convert it, as with `iconv -f WINDOWS-1252 -t UTF-8`",
        1 + std::count(text.begin(), text.begin() + begin, '\n'),
        static_cast<unsigned char>(text[begin])));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> Decode(std::string bytes) {
  const std::string format = BinaryFormat(bytes);
  if (format == "JPEG" || format == "PNG" || format == "GIF" || format == "WebP") {
    return Invalid("is a ", format, " image, where text is needed; give a text file");
  }
  if (!format.empty()) {
    return Invalid("is not text (its format is ", format,
                   "); fetch, unpack or export its content as plain text or JSON Lines");
  }
  if (const char* encoding = WideEncoding(bytes)) {
    ASSIGN_OR_RETURN(bytes, ToUtf8(bytes, encoding));
  } else if (IsFullOfNuls(bytes)) {
    return Invalid("is full of NUL bytes, so it is binary, or UTF-16 without a byte-order mark; ",
                   "save it as UTF-8 text");
  }
  if (bytes.starts_with(kByteOrderMark)) bytes.erase(0, kByteOrderMark.size());
  UnifyNewlines(bytes);
  RETURN_IF_ERROR(CheckUtf8(bytes));
  return bytes;
}

}  // namespace

bool LooksBinary(std::string_view head) {
  return !BinaryFormat(head).empty() ||
         (WideEncoding(head) == nullptr && head.find('\0') != std::string_view::npos);
}

absl::StatusOr<std::string> ReadTextFile(const std::filesystem::path& path) {
  ASSIGN_OR_RETURN(std::string bytes, ReadBytes(path, kMaxTextBytes));
  absl::StatusOr<std::string> text = Decode(std::move(bytes));
  RETURN_IF_ERROR(About(Shown(path), text.status()));
  return text;
}

}  // namespace beacon::data
