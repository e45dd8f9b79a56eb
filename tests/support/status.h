#ifndef BEACON_TESTS_SUPPORT_STATUS_H_
#define BEACON_TESTS_SUPPORT_STATUS_H_

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>
#include <utility>

#include "common/status.h"

namespace beacon::test {

inline absl::Status StatusOf(absl::Status status) { return status; }
template <typename T>
absl::Status StatusOf(const absl::StatusOr<T>& result) {
  return result.status();
}

// Matches a Status or StatusOr that has this code, and a message that holds this text.
MATCHER_P2(FailsWith, code, text, "") {
  const absl::Status status = StatusOf(arg);
  *result_listener << "whose status is " << status;
  return status.code() == code && std::string(status.message()).find(text) != std::string::npos;
}

}  // namespace beacon::test

#define ASSERT_OK(expression) ASSERT_EQ(::beacon::test::StatusOf(expression), absl::OkStatus())
#define EXPECT_OK(expression) EXPECT_EQ(::beacon::test::StatusOf(expression), absl::OkStatus())

// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define ASSERT_OK_AND_ASSIGN(target, expression)        \
  auto BEACON_CONCAT(result_, __LINE__) = (expression); \
  ASSERT_OK(BEACON_CONCAT(result_, __LINE__));          \
  target = *std::move(BEACON_CONCAT(result_, __LINE__))
// NOLINTEND(bugprone-macro-parentheses)

#endif  // BEACON_TESTS_SUPPORT_STATUS_H_
