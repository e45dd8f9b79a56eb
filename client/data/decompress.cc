#include "client/data/decompress.h"

#define ZLIB_CONST
#include <lzma.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include <memory>
#include <new>
#include <span>
#include <string>
#include <utility>

#include "client/data/files.h"
#include "common/status.h"

namespace beacon::data {
namespace {

constexpr size_t kStepBytes = size_t{128} << 10;
// Text shrinks 3 to 10 times, and padded token ids 50 times.
constexpr int64_t kMaxExpansion = 200;
constexpr int64_t kFreeExpansionBytes = int64_t{32} << 20;
constexpr uint64_t kMaxXzMemory = uint64_t{256} << 20;

struct Step {
  size_t read = 0;
  size_t written = 0;
  bool finished = false;  // A whole stream, which another may follow.
};
using Codec = std::function<absl::StatusOr<Step>(std::string_view, std::span<char>)>;

absl::Status Damaged(const std::string& format, const std::string& cause) {
  return Invalid("its ", format, " data is damaged (", cause, "); download or compress it again");
}

Codec Gzip() {
  const std::shared_ptr<z_stream> stream(new z_stream{}, [](z_stream* owned) {
    inflateEnd(owned);
    delete owned;
  });
  if (inflateInit2(stream.get(), 16 + MAX_WBITS) != Z_OK) throw std::bad_alloc();
  return [stream](std::string_view in, std::span<char> out) -> absl::StatusOr<Step> {
    stream->next_in = reinterpret_cast<const Bytef*>(in.data());
    stream->avail_in = in.size();
    stream->next_out = reinterpret_cast<Bytef*>(out.data());
    stream->avail_out = out.size();
    const int code = inflate(stream.get(), Z_NO_FLUSH);
    if (code != Z_OK && code != Z_STREAM_END && code != Z_BUF_ERROR) {
      return Damaged("gzip", stream->msg != nullptr ? stream->msg : zError(code));
    }
    if (code == Z_STREAM_END) inflateReset(stream.get());
    return Step{in.size() - stream->avail_in, out.size() - stream->avail_out, code == Z_STREAM_END};
  };
}

Codec Zstandard() {
  const std::shared_ptr<ZSTD_DCtx> stream(ZSTD_createDCtx(), ZSTD_freeDCtx);
  if (!stream) throw std::bad_alloc();
  return [stream](std::string_view in, std::span<char> out) -> absl::StatusOr<Step> {
    ZSTD_inBuffer from = {in.data(), in.size(), 0};
    ZSTD_outBuffer to = {out.data(), out.size(), 0};
    const size_t code = ZSTD_decompressStream(stream.get(), &to, &from);
    if (ZSTD_getErrorCode(code) == ZSTD_error_frameParameter_windowTooLarge) {
      return Invalid("its Zstandard window is over the limit of 128 MiB; ",
                     "pipe it through `zstd -dc --long=31` and give /dev/stdin");
    }
    if (ZSTD_isError(code) != 0) return Damaged("Zstandard", ZSTD_getErrorName(code));
    return Step{from.pos, to.pos, code == 0};
  };
}

Codec Xz() {
  const std::shared_ptr<lzma_stream> stream(new lzma_stream{}, [](lzma_stream* owned) {
    lzma_end(owned);
    delete owned;
  });
  const auto start = [stream] {
    if (lzma_stream_decoder(stream.get(), kMaxXzMemory, 0) != LZMA_OK) throw std::bad_alloc();
  };
  start();
  return [stream, start](std::string_view in, std::span<char> out) -> absl::StatusOr<Step> {
    stream->next_in = reinterpret_cast<const uint8_t*>(in.data());
    stream->avail_in = in.size();
    stream->next_out = reinterpret_cast<uint8_t*>(out.data());
    stream->avail_out = out.size();
    const lzma_ret code = lzma_code(stream.get(), LZMA_RUN);
    if (code == LZMA_MEMLIMIT_ERROR) {
      return Invalid("its xz dictionary is over the limit of ", kMaxXzMemory >> 20,
                     " MiB; pipe it through `xz -dc` and give /dev/stdin");
    }
    if (code != LZMA_OK && code != LZMA_STREAM_END && code != LZMA_BUF_ERROR) {
      return Damaged("xz", absl::StrCat("error ", static_cast<int>(code)));
    }
    const Step step = {in.size() - stream->avail_in, out.size() - stream->avail_out,
                       code == LZMA_STREAM_END};
    if (step.finished) start();
    return step;
  };
}

struct Unpacker {
  Input packed;
  Codec codec;
  std::string format;
  bool between_streams = false;
  int64_t expanded = 0;

  absl::Status operator()(std::string& buffer) {
    for (const size_t before = buffer.size(); buffer.size() == before;) {
      ASSIGN_OR_RETURN(const std::string_view in, packed.Peek(kStepBytes));
      if (between_streams && in.empty()) break;
      if (between_streams && in.front() == '\0') {  // Tapes and xz pad a stream with zeros.
        packed.Skip(std::min(in.find_first_not_of('\0'), in.size()));
        continue;
      }
      buffer.resize(before + kStepBytes);
      ASSIGN_OR_RETURN(const Step step, codec(in, std::span(buffer).subspan(before)));
      buffer.resize(before + step.written);
      if (in.empty() && step.written == 0 && !step.finished) {
        return Damaged(format, "it is cut short");
      }
      packed.Skip(step.read);
      between_streams = step.finished;
      expanded += step.written;
    }
    return CheckExpansion(packed.skipped(), expanded);
  }
};

}  // namespace

absl::Status CheckExpansion(int64_t packed, int64_t expanded) {
  if (expanded <= kFreeExpansionBytes || expanded / kMaxExpansion <= packed) {
    return absl::OkStatus();
  }
  return Invalid("expands to more than ", kMaxExpansion, " times its size, which real data does ",
                 "not; if it is sound, unpack it to plain text or JSON Lines and give that");
}

absl::StatusOr<Input> Decompress(Input input) {
  ASSIGN_OR_RETURN(const std::string_view head, input.Peek(64));
  const std::string format = BinaryFormat(head);
  if (format != "gzip" && format != "Zstandard" && format != "xz") return input;
  Codec codec = format == "gzip" ? Gzip() : format == "xz" ? Xz() : Zstandard();
  return Input(Unpacker{std::move(input), std::move(codec), format});
}

}  // namespace beacon::data
