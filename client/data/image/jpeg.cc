#include <array>
#include <csetjmp>
#include <cstdio>

// These need <cstdio> before them.
#include <jerror.h>
#include <jpeglib.h>

#include "client/data/image/image.h"
#include "common/status.h"

namespace beacon::image {
namespace {

// Adobe stores the inks inverted, so each value is the share of light that its ink lets through.
uint8_t LightThrough(int colour, int black) { return black - ((255 - colour) * black + 127) / 255; }

// libjpeg reports an error by a long jump, so no object with a destructor may be alive between a
// setjmp and the library's calls.
class JpegReader {
 public:
  JpegReader() {
    info_.err = jpeg_std_error(&errors_);
    info_.client_data = this;
    errors_.error_exit = Fail;
    // Like Pillow, we read past damage inside the data, but not past its end.
    errors_.emit_message = [](j_common_ptr info, int /*level*/) {
      if (info->err->msg_code == JWRN_JPEG_EOF) Fail(info);
    };
  }
  JpegReader(const JpegReader&) = delete;
  JpegReader& operator=(const JpegReader&) = delete;
  ~JpegReader() { jpeg_destroy_decompress(&info_); }

  absl::StatusOr<Image> Read(std::string_view bytes) {
    if (!ReadHeader(bytes)) return Invalid(message_.data());
    ASSIGN_OR_RETURN(Image image, NewImage({info_.image_height, info_.image_width}));
    std::vector<uint8_t> inks(info_.num_components == 4 ? 4 * image.size.width : 0);
    if (!ReadRows(image, inks)) return Invalid(message_.data());
    return image;
  }

 private:
  [[noreturn]] static void Fail(j_common_ptr info) {
    auto* reader = static_cast<JpegReader*>(info->client_data);
    info->err->format_message(info, reader->message_.data());
    std::longjmp(reader->escape_, 1);
  }

  bool ReadHeader(std::string_view bytes) {
    if (setjmp(escape_) != 0) return false;
    jpeg_create_decompress(&info_);
    jpeg_mem_src(&info_, reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
    jpeg_read_header(&info_, TRUE);
    return true;
  }

  bool ReadRows(Image& image, std::vector<uint8_t>& inks) {
    if (setjmp(escape_) != 0) return false;
    info_.out_color_space = inks.empty() ? JCS_RGB : JCS_CMYK;
    jpeg_start_decompress(&info_);
    while (info_.output_scanline < info_.output_height) {
      uint8_t* rgb = &image.pixels[info_.output_scanline * image.size.width * 3];
      uint8_t* row = inks.empty() ? rgb : inks.data();
      jpeg_read_scanlines(&info_, &row, 1);
      for (size_t at = 0; at < inks.size(); at += 4) {
        for (int c = 0; c < 3; ++c) *rgb++ = LightThrough(inks[at + c], inks[at + 3]);
      }
    }
    return true;
  }

  jpeg_decompress_struct info_{};
  jpeg_error_mgr errors_{};
  std::jmp_buf escape_{};
  std::array<char, JMSG_LENGTH_MAX> message_{};
};

}  // namespace

absl::StatusOr<Image> DecodeJpeg(std::string_view bytes) { return JpegReader().Read(bytes); }

}  // namespace beacon::image
