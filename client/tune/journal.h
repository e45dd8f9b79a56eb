#ifndef BEACON_CLIENT_TUNE_JOURNAL_H_
#define BEACON_CLIENT_TUNE_JOURNAL_H_

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include <cstdint>
#include <filesystem>

#include "client/checkpoint/checkpoint.h"
#include "client/tune/move_codes.h"

namespace beacon {

inline constexpr int kTuningJournalVersion = 1;

// How far tuning has come, in a folder of its own:
//   tuning.json             the counts below; replacing it is what finishes a block
//   codes-K.safetensors     block K's moved codes
//   inputs-K-*.safetensors  the streams before block K, the next to do
//   training.safetensors    the parameters and Adam's state, once all blocks are done
// The run's own journal vouches that the model, the data and the recipe are the same.
class TuningJournal {
 public:
  static absl::StatusOr<TuningJournal> Open(const std::filesystem::path& folder);

  size_t blocks() const { return blocks_; }
  // Of the codes that could move.
  double moved_share() const { return weights_ > 0 ? static_cast<double>(moved_) / weights_ : 0; }
  // What earlier attempts spent on the work that is saved.
  double earlier_seconds() const { return earlier_seconds_; }

  // The streams have passed the block.
  absl::Status Append(const MovedCodes& codes, const Streams& streams);
  // A view of `solved` with the finished blocks' codes.
  absl::StatusOr<Checkpoint> WithAllCodes(Checkpoint solved) const;

  absl::Status SaveTraining(const TensorMap& state) const;
  // Empty if none is saved.
  absl::StatusOr<TensorMap> ReadTraining() const;

 private:
  TuningJournal() = default;

  absl::Status Commit() const;
  std::filesystem::path CodesFile(size_t block) const;

  std::filesystem::path folder_;
  size_t blocks_ = 0;
  int64_t moved_ = 0;
  int64_t weights_ = 0;
  double earlier_seconds_ = 0;
  absl::Time start_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_TUNE_JOURNAL_H_
