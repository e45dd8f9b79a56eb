#ifndef BEACON_CLIENT_DATA_SAMPLES_H_
#define BEACON_CLIENT_DATA_SAMPLES_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace beacon {

// What a model is run on, to calibrate, tune or evaluate it: windows of text, or images. There is
// at least one sample. Immutable, and safe to share between threads.
class Samples {
 public:
  struct Summary {
    int64_t size = 0;
    int64_t available = 0;        // The windows or images that the source has in all.
    int64_t tokens = 0;           // In each window of text; 0 for images.
    std::vector<int64_t> labels;  // One class a sample, or empty.
    std::vector<std::string> warnings;
    // A hash of the samples in order, with an image's preprocessing. Paths play no part in it.
    uint64_t fingerprint = 0;
    std::vector<std::string> sources;  // What was read, in a sentence for each source.
  };

  Samples(const Samples&) = delete;
  Samples& operator=(const Samples&) = delete;
  virtual ~Samples() = default;

  int64_t size() const { return summary_.size; }
  int64_t available() const { return summary_.available; }
  int64_t tokens() const { return summary_.tokens; }
  const std::vector<int64_t>& labels() const { return summary_.labels; }
  const std::vector<std::string>& warnings() const { return summary_.warnings; }
  uint64_t fingerprint() const { return summary_.fingerprint; }
  const std::vector<std::string>& sources() const { return summary_.sources; }

  // A new CPU tensor: int64 token ids [batch, tokens], or float32 images [batch, 3, height, width].
  // Images are read again on each call. An index outside [0, size) is OUT_OF_RANGE.
  absl::StatusOr<at::Tensor> Batch(std::span<const int64_t> indices) const;

  // The batch of samples begin, begin + 1, ... end - 1.
  absl::StatusOr<at::Tensor> Range(int64_t begin, int64_t end) const;

 protected:
  explicit Samples(Summary summary);

 private:
  // The indices are in range.
  virtual absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const = 0;

  Summary summary_;
};

struct TextOptions {
  int64_t count = 0;  // Of windows, evenly spaced from the first to the last; 0 takes all.
  int64_t sequence_length = 512;
  int64_t vocabulary_size = 0;  // Larger ids than the model has are refused; 0 checks nothing.
  // The key or column that holds each row's text or chat. Empty: one of the usual names.
  std::string text_column;
  // 1 gives the very windows that release 0.1 gave, for a run that it began: no BOS is put in or
  // taken out, all text is tokenized, and a file is either JSON or plain text.
  int revision = 2;
};

// Tokenizes `path` with the tokenizer in `model_dir`, and cuts it into windows, which begin with
// BOS if the model's prompts do. `path` is a file, pipe or folder of text, JSON, CSV, Parquet or
// Arrow. Of a large source only a random part is tokenized. Text shorter than one window gives one
// shorter window, and a warning.
absl::StatusOr<std::unique_ptr<Samples>> LoadTextSamples(const std::filesystem::path& path,
                                                         const std::filesystem::path& model_dir,
                                                         const TextOptions& options);

struct ImageOptions {
  int64_t count = 0;  // Evenly spaced from the first image to the last; 0 takes all.
  // Reads classes from labels.txt or from class folders. With neither, labels() stays empty.
  bool want_labels = false;
  // The counts of other selections from the same folder, whose images are left out of this one.
  std::vector<int64_t> apart_from;
};

// Lists the JPEG and PNG files under `path`, to be preprocessed as `model_dir` says. Every chosen
// image is decoded once here, so that a broken one is named before any work starts.
absl::StatusOr<std::unique_ptr<Samples>> LoadImageSamples(const std::filesystem::path& path,
                                                          const std::filesystem::path& model_dir,
                                                          const ImageOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_DATA_SAMPLES_H_
