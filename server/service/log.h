#ifndef BEACON_SERVER_SERVICE_LOG_H_
#define BEACON_SERVER_SERVICE_LOG_H_

#include <nlohmann/json.hpp>
#include <string>

namespace beacon {

enum class LogFormat { kNone, kText, kJson };

// Writes one line to standard error: a JSON object, or key=value pairs whose strings are quoted as
// in JSON. Lines from different threads do not mix.
void Log(LogFormat format, const std::string& event,
         const nlohmann::ordered_json& fields = nlohmann::ordered_json::object());

}  // namespace beacon

#endif  // BEACON_SERVER_SERVICE_LOG_H_
