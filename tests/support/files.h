#ifndef BEACON_TESTS_SUPPORT_FILES_H_
#define BEACON_TESTS_SUPPORT_FILES_H_

#include <filesystem>
#include <string>
#include <string_view>

namespace beacon::test {

// The build folder: programs are in bin/, and what tests/reference/NAME.py wrote in fixtures/NAME.
std::filesystem::path BuildDir();
std::filesystem::path Fixture(std::string_view relative_path);

// A new, empty folder that is removed with this object.
class ScratchDir {
 public:
  ScratchDir();
  ScratchDir(const ScratchDir&) = delete;
  ScratchDir& operator=(const ScratchDir&) = delete;
  ~ScratchDir();

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

// Both fail the running test if they cannot do their work. Write makes missing folders.
std::string Read(const std::filesystem::path& path);
void Write(const std::filesystem::path& path, std::string_view bytes);

}  // namespace beacon::test

#endif  // BEACON_TESTS_SUPPORT_FILES_H_
