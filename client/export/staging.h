#ifndef BEACON_CLIENT_EXPORT_STAGING_H_
#define BEACON_CLIENT_EXPORT_STAGING_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <memory>
#include <vector>

namespace beacon {

// The folder OUTPUT.partial, where an output is made before one rename gives it its name. One
// process holds it at a time. What is in it outlives this object unless it is removed or published.
class Staging {
 public:
  // Refuses an output that overlaps the model or another input, or could not be renamed into place.
  static absl::StatusOr<std::unique_ptr<Staging>> Open(
      const std::filesystem::path& output, const std::filesystem::path& model,
      const std::vector<std::filesystem::path>& other_inputs = {});

  Staging(const Staging&) = delete;
  Staging& operator=(const Staging&) = delete;
  ~Staging();

  // With links resolved.
  const std::filesystem::path& output() const { return output_; }
  // For the caller's own files.
  std::filesystem::path work() const { return root_ / "work"; }
  // Whether an earlier run left this folder behind.
  bool inherited() const { return inherited_; }

  // OK if the output is absent or empty, or if it holds a model and `overwrite` is set.
  absl::Status CheckReplaceable(bool overwrite) const;

  // An empty folder, which Publish makes the output.
  std::filesystem::path NewResult() const;
  absl::Status Publish(bool overwrite);

  void Remove();

 private:
  Staging() = default;

  std::filesystem::path output_;
  std::filesystem::path root_;
  bool inherited_ = false;
  int lock_ = -1;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_STAGING_H_
