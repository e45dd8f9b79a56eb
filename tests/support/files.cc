#include "tests/support/files.h"

#include <gtest/gtest.h>

#include <cstdlib>
#include <fstream>
#include <sstream>

#include "common/runtime.h"

namespace beacon::test {

namespace fs = std::filesystem;

// Links runtime.cc into every test, as it is into every program, for what it does before main.
[[maybe_unused]] const int kCpus = AvailableCpus();

fs::path BuildDir() { return BEACON_BUILD_DIR; }

fs::path Fixture(std::string_view relative_path) { return BuildDir() / "fixtures" / relative_path; }

ScratchDir::ScratchDir() {
  std::string pattern = fs::temp_directory_path() / "beacon-test-XXXXXX";
  EXPECT_NE(mkdtemp(pattern.data()), nullptr);
  path_ = pattern;
}

ScratchDir::~ScratchDir() {
  std::error_code ignored;
  fs::remove_all(path_, ignored);
}

std::string Read(const fs::path& path) {
  std::ifstream file(path, std::ios::binary);
  EXPECT_TRUE(file.is_open()) << path;
  std::ostringstream bytes;
  bytes << file.rdbuf();
  return bytes.str();
}

void Write(const fs::path& path, std::string_view bytes) {
  fs::create_directories(path.parent_path());
  std::ofstream file(path, std::ios::binary);
  EXPECT_TRUE(file << bytes << std::flush) << path;
}

}  // namespace beacon::test
