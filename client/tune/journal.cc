#include "client/tune/journal.h"

#include <absl/time/clock.h>

#include <utility>

#include "client/export/files.h"
#include "client/store/saved_inputs.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kCountsFile[] = "tuning.json";
constexpr char kTrainingFile[] = "training.safetensors";

absl::Status Unusable(const fs::path& folder, const absl::Status& why) {
  return absl::DataLossError(
      absl::StrCat("cannot go on with the unfinished tuning: ", why.message(), "; remove ",
                   folder.string(), " to tune anew"));
}

}  // namespace

absl::StatusOr<TuningJournal> TuningJournal::Open(const fs::path& folder) {
  TuningJournal journal;
  journal.folder_ = folder;
  journal.start_ = absl::Now();
  fs::create_directories(folder);
  if (!fs::exists(folder / kCountsFile)) return journal;
  const absl::Status read = CatchExceptions([&]() -> absl::Status {
    ASSIGN_OR_RETURN(const Json json, ReadJson(folder / kCountsFile));
    if (json.at("format_version") > kTuningJournalVersion)
      return Invalid("a later release wrote it");
    journal.blocks_ = json.at("blocks");
    journal.moved_ = json.at("moved");
    journal.weights_ = json.at("weights");
    journal.earlier_seconds_ = json.at("seconds");
    return absl::OkStatus();
  });
  if (!read.ok()) return Unusable(folder, read);
  return journal;
}

fs::path TuningJournal::CodesFile(size_t block) const {
  return folder_ / absl::StrCat("codes-", block, ".safetensors");
}

absl::Status TuningJournal::Commit() const {
  return WriteJson(folder_ / kCountsFile,
                   {{"format_version", kTuningJournalVersion},
                    {"blocks", blocks_},
                    {"moved", moved_},
                    {"weights", weights_},
                    {"seconds", earlier_seconds_ + absl::ToDoubleSeconds(absl::Now() - start_)}});
}

absl::Status TuningJournal::Append(const MovedCodes& codes, const Streams& streams) {
  RETURN_IF_ERROR(WriteSafetensors(CodesFile(blocks_), codes.tensors));
  RETURN_IF_ERROR(streams.Save(folder_, blocks_ + 1));
  ++blocks_;
  moved_ += codes.moved;
  weights_ += codes.weights;
  RETURN_IF_ERROR(Commit());
  RemoveInputs(folder_, blocks_ - 1);
  return absl::OkStatus();
}

absl::StatusOr<Checkpoint> TuningJournal::WithAllCodes(Checkpoint solved) const {
  for (size_t block = 0; block < blocks_; ++block) {
    const absl::StatusOr<SafetensorsFile> file = SafetensorsFile::Open(CodesFile(block));
    if (!file.ok()) return Unusable(folder_, file.status());
    const auto shared = std::make_shared<const SafetensorsFile>(*file);
    for (const auto& [name, info] : file->tensors()) {
      solved.Define(name, info.dtype, info.shape,
                    [shared, key = name] { return shared->Read(key); });
    }
  }
  return solved;
}

absl::Status TuningJournal::SaveTraining(const TensorMap& state) const {
  const fs::path aside = folder_ / "training.new";
  RETURN_IF_ERROR(WriteSafetensors(aside, state));
  RETURN_IF_ERROR(Rename(aside, folder_ / kTrainingFile));
  return Commit();
}

absl::StatusOr<TensorMap> TuningJournal::ReadTraining() const {
  if (!fs::exists(folder_ / kTrainingFile)) return TensorMap();
  const absl::StatusOr<SafetensorsFile> file = SafetensorsFile::Open(folder_ / kTrainingFile);
  if (!file.ok()) return Unusable(folder_, file.status());
  return file->ReadAll();
}

}  // namespace beacon
