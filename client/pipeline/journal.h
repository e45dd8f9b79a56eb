#ifndef BEACON_CLIENT_PIPELINE_JOURNAL_H_
#define BEACON_CLIENT_PIPELINE_JOURNAL_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/pipeline/calibration.h"
#include "client/pipeline/report.h"
#include "client/pipeline/size_target.h"
#include "client/store/activation_store.h"

namespace beacon {

inline constexpr int kJournalVersion = 2;

// The durable record of a run's finished blocks, in one folder:
//   block-K.safetensors     block K's tensors, with solved layers as in checkpoint/codes.h
//   inputs-K-*.safetensors  the inputs of block K, the next to do; see store/saved_inputs.h
//   journal.json            the fingerprint, the count of finished blocks and their reports
//   tuning/                 see tune/journal.h
// Replacing journal.json is what finishes a block; files that it does not count are leftovers.
// Version 1 differs in two ways, and is read as it is: its solved layers are in compressed-tensors'
// layout, and its fingerprint has only the options of revision 1.
class Journal {
 public:
  // Goes on with what `folder` records, or starts anew if that is nothing or `restart` is set.
  // FAILED_PRECONDITION, with nothing changed, if it records a run with another fingerprint.
  static absl::StatusOr<Journal> Open(const std::filesystem::path& folder, const Json& fingerprint,
                                      bool restart);

  // That of the recipe of the run in `folder`; today's if there is none.
  static int RevisionIn(const std::filesystem::path& folder);

  const std::filesystem::path& folder() const { return folder_; }
  size_t blocks() const { return blocks_; }
  double seconds() const { return seconds_; }
  const std::vector<LayerReport>& layers() const { return layers_; }
  // The finished blocks, with the source's tensors that no block reads.
  absl::StatusOr<Checkpoint> OpenModel(const Plan& plan) const;
  // What a size target chose. It is recorded with the first block, and empty until it is set.
  const Choices& choices() const { return choices_; }
  void set_choices(Choices choices) { choices_ = std::move(choices); }

  // The next block's inputs must be saved first.
  absl::Status Append(const BlockResult& block, double seconds);

 private:
  Journal() = default;

  absl::Status Load();
  std::filesystem::path BlockFile(size_t block) const;

  std::filesystem::path folder_;
  Json fingerprint_;
  size_t blocks_ = 0;
  double seconds_ = 0;
  std::vector<LayerReport> layers_;
  Choices choices_;
};

// Hashes of the model's tensors and config and of the samples, with the recipe in the clear.
absl::StatusOr<Json> Fingerprint(const Plan& plan, const std::vector<const Samples*>& data,
                                 const std::stop_token& stop);

std::string Digest(const Json& fingerprint);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_JOURNAL_H_
