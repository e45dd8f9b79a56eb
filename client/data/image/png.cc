#include <png.h>

#include <algorithm>
#include <csetjmp>
#include <cstring>
#include <string>

#include "client/data/image/image.h"
#include "common/status.h"

namespace beacon::image {
namespace {

// libpng leaves by longjmp on an error: ReadHeader and ReadRows hold nothing that needs destroying.
class PngReader {
 public:
  explicit PngReader(std::string_view bytes)
      : unread_(bytes),
        png_(png_create_read_struct(PNG_LIBPNG_VER_STRING, this, Fail,
                                    [](png_structp, png_const_charp) {})),
        info_(png_create_info_struct(png_)) {}
  PngReader(const PngReader&) = delete;
  PngReader& operator=(const PngReader&) = delete;
  ~PngReader() { png_destroy_read_struct(&png_, &info_, nullptr); }

  absl::StatusOr<Image> Read() {
    if (info_ == nullptr) return absl::ResourceExhaustedError("no memory to read a PNG");
    if (!ReadHeader()) return Invalid(message_);
    ASSIGN_OR_RETURN(Image image, NewImage({png_get_image_height(png_, info_),
                                            png_get_image_width(png_, info_)}));
    const bool wide_grey = png_get_bit_depth(png_, info_) == 16 &&
                           png_get_color_type(png_, info_) == PNG_COLOR_TYPE_GRAY;
    if (!ReadRows(image, wide_grey)) return Invalid(message_);
    if (wide_grey) ClipWideGrey(image);
    return image;
  }

 private:
  [[noreturn]] static void Fail(png_structp png, png_const_charp message) {
    static_cast<PngReader*>(png_get_error_ptr(png))->message_ = message;
    png_longjmp(png, 1);
  }

  static void Supply(png_structp png, png_bytep to, size_t size) {
    std::string_view& unread = static_cast<PngReader*>(png_get_io_ptr(png))->unread_;
    if (size > unread.size()) png_error(png, "the file is cut short");
    std::memcpy(to, unread.data(), size);
    unread.remove_prefix(size);
  }

  // Pillow keeps the high byte of every other 16-bit format, but clips plain grey. Each row starts
  // with its big-endian values, and is widened in place from its end.
  static void ClipWideGrey(Image& image) {
    for (int64_t y = 0; y < image.size.height; ++y) {
      uint8_t* row = &image.pixels[y * image.size.width * 3];
      for (int64_t x = image.size.width - 1; x >= 0; --x) {
        const bool over = row[2 * x] != 0;
        const uint8_t grey = over ? 255 : row[2 * x + 1];
        std::fill_n(row + 3 * x, 3, grey);
        image.clipped |= over;
      }
    }
  }

  bool ReadHeader() {
    if (setjmp(png_jmpbuf(png_)) != 0) return false;
    png_set_read_fn(png_, this, Supply);
    png_read_info(png_, info_);
    return true;
  }

  bool ReadRows(Image& image, bool wide_grey) {
    if (setjmp(png_jmpbuf(png_)) != 0) return false;
    if (!wide_grey) {
      png_set_expand(png_);
      png_set_strip_16(png_);
      png_set_strip_alpha(png_);
      png_set_gray_to_rgb(png_);
    }
    const int passes = png_set_interlace_handling(png_);
    png_read_update_info(png_, info_);
    for (int pass = 0; pass < passes; ++pass) {
      for (int64_t y = 0; y < image.size.height; ++y) {
        png_read_row(png_, &image.pixels[y * image.size.width * 3], nullptr);
      }
    }
    return true;
  }

  std::string_view unread_;
  std::string message_;
  png_structp png_;
  png_infop info_;
};

}  // namespace

absl::StatusOr<Image> DecodePng(std::string_view bytes) { return PngReader(bytes).Read(); }

}  // namespace beacon::image
