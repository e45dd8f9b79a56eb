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

constexpr size_t kStepBytes = size_t{64} << 10;

// The encoding that a byte-order mark declares, if it is UTF-16 or UTF-32.
const char* WideEncoding(std::string_view bytes) {
  if (bytes.starts_with({"\xFF\xFE\0\0", 4})) return "UTF-32LE";
  if (bytes.starts_with({"\0\0\xFE\xFF", 4})) return "UTF-32BE";
  if (bytes.starts_with("\xFF\xFE")) return "UTF-16LE";
  return bytes.starts_with("\xFE\xFF") ? "UTF-16BE" : nullptr;
}

// Exported text may hold a stray NUL, where Western text in UTF-16 has one for each letter.
bool IsFullOfNuls(std::string_view head) {
  return 10 * std::count(head.begin(), head.end(), '\0') > std::ssize(head);
}

absl::Status CheckIsText(std::string_view head) {
  const std::string format = BinaryFormat(head);
  if (format == "JPEG" || format == "PNG" || format == "GIF" || format == "WebP") {
    return Invalid("is a ", format, " image, where text is needed; give a text file");
  }
  if (format == "Git LFS pointer") {
    return Invalid("is a Git LFS pointer, not the file; run `git lfs pull`");
  }
  if (!format.empty()) {
    return Invalid("is not text (its format is ", format,
                   "); unpack it, or export its content as plain text, CSV or JSON Lines");
  }
  if (WideEncoding(head) == nullptr && IsFullOfNuls(head)) {
    return Invalid("is full of NUL bytes, so it is binary, or UTF-16 without a byte-order mark; ",
                   "save it as UTF-8 text");
  }
  return absl::OkStatus();
}

Input ToUtf8(Input wide, const std::string& encoding) {
  return Input([wide = std::move(wide), encoding](std::string& buffer) mutable -> absl::Status {
    ASSIGN_OR_RETURN(std::string_view bytes, wide.Peek(kStepBytes));
    if (bytes.empty()) return absl::OkStatus();
    // The first half of a surrogate pair waits for the second.
    if (bytes.size() == kStepBytes && encoding.starts_with("UTF-16") &&
        (bytes[kStepBytes - (encoding.ends_with("LE") ? 1 : 2)] & 0xFC) == 0xD8) {
      bytes.remove_suffix(2);
    }
    UErrorCode error = U_ZERO_ERROR;
    const icu::LocalUConverterPointer source(ucnv_open(encoding.c_str(), &error));
    ucnv_setToUCallBack(source.getAlias(), UCNV_TO_U_CALLBACK_STOP, nullptr, nullptr, nullptr,
                        &error);
    std::string text(bytes.size() / 2 * 3 + 1, '\0');
    const int32_t size = ucnv_toAlgorithmic(UCNV_UTF8, source.getAlias(), text.data(), text.size(),
                                            bytes.data(), bytes.size(), &error);
    if (U_FAILURE(error)) {
      return Invalid("is marked as ", encoding,
                     " but is damaged or cut short; save it again as UTF-8");
    }
    buffer.append(text, 0, size);
    wide.Skip(bytes.size());
    return absl::OkStatus();
  });
}

Input UnifyNewlines(Input source) {
  return Input([source = std::move(source)](std::string& buffer) mutable -> absl::Status {
    ASSIGN_OR_RETURN(std::string_view text, source.Peek(kStepBytes));
    if (text.size() == kStepBytes && text.back() == '\r') text.remove_suffix(1);
    source.Skip(text.size());
    for (size_t at = text.find('\r'); at != std::string_view::npos; at = text.find('\r')) {
      buffer.append(text.substr(0, at));
      text.remove_prefix(at + 1);
      if (!text.starts_with('\n')) buffer += '\n';
    }
    buffer.append(text);
    return absl::OkStatus();
  });
}

absl::StatusOr<std::string> ReadWhole(const std::filesystem::path& path) {
  ASSIGN_OR_RETURN(Input bytes, Input::Open(path, {}));
  ASSIGN_OR_RETURN(Input input, DecodeText(std::move(bytes)));
  ASSIGN_OR_RETURN(const std::string_view text, input.Peek(kMaxRowBytes + 1));
  if (text.size() > kMaxRowBytes) {
    return Invalid("is over the limit of ", kMaxRowBytes >> 20, " MiB; give a smaller file");
  }
  RETURN_IF_ERROR(CheckUtf8(text, 1));
  return std::string(text);
}

}  // namespace

bool LooksBinary(std::string_view head) {
  return !BinaryFormat(head).empty() ||
         (WideEncoding(head) == nullptr && head.find('\0') != std::string_view::npos);
}

absl::StatusOr<Input> DecodeText(Input bytes) {
  ASSIGN_OR_RETURN(const std::string_view head, bytes.Peek(1024));
  RETURN_IF_ERROR(CheckIsText(head));
  const char* const encoding = WideEncoding(head);
  Input text =
      UnifyNewlines(encoding != nullptr ? ToUtf8(std::move(bytes), encoding) : std::move(bytes));
  ASSIGN_OR_RETURN(const std::string_view mark, text.Peek(kByteOrderMark.size()));
  if (mark == kByteOrderMark) text.Skip(mark.size());
  return text;
}

absl::Status CheckUtf8(std::string_view text, int64_t first_line) {
  for (size_t at = 0; at < text.size();) {
    const size_t begin = at;
    if (tokenizer::NextCodePoint(text, at) >= 0) continue;
    return Invalid(absl::StrFormat(
        "line %d is not UTF-8 (byte 0x%02X); if the file is in Windows-1252 or another code page, "
        "convert it, as with `iconv -f WINDOWS-1252 -t UTF-8`",
        first_line + CountNewlines(text.substr(0, begin)),
        static_cast<unsigned char>(text[begin])));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> ReadTextFile(const std::filesystem::path& path) {
  absl::StatusOr<std::string> text = ReadWhole(path);
  RETURN_IF_ERROR(About(Shown(path), text.status()));
  return text;
}

std::string_view Trimmed(std::string_view text) {
  constexpr std::string_view kSpace = " \t\n\r\f\v";
  text.remove_prefix(std::min(text.find_first_not_of(kSpace), text.size()));
  return text.substr(0, text.find_last_not_of(kSpace) + 1);
}

int64_t CountNewlines(std::string_view text) {
  int64_t count = 0;
  for (size_t at = text.find('\n'); at != std::string_view::npos; at = text.find('\n', at + 1)) {
    ++count;
  }
  return count;
}

}  // namespace beacon::data
