#include "server/service/log.h"

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include <cstdio>

namespace beacon {
namespace {

std::string Dump(const nlohmann::ordered_json& value) {
  return value.dump(-1, ' ', false, nlohmann::ordered_json::error_handler_t::replace);
}

}  // namespace

void Log(LogFormat format, const std::string& event, const nlohmann::ordered_json& fields) {
  if (format == LogFormat::kNone) return;
  const std::string time =
      absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::Now(), absl::UTCTimeZone());
  std::string line;
  if (format == LogFormat::kJson) {
    nlohmann::ordered_json object = {{"time", time}, {"event", event}};
    object.update(fields);
    line = Dump(object);
  } else {
    line = absl::StrCat(time, " ", event);
    for (const auto& [key, value] : fields.items())
      absl::StrAppend(&line, " ", key, "=", Dump(value));
  }
  line += '\n';
  std::fwrite(line.data(), 1, line.size(), stderr);
}

}  // namespace beacon
