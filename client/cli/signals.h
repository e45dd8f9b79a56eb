#ifndef BEACON_CLIENT_CLI_SIGNALS_H_
#define BEACON_CLIENT_CLI_SIGNALS_H_

#include <stop_token>

namespace beacon {

// The first SIGINT or SIGTERM requests a stop, and the second ends the process. Call it once,
// before any other thread starts.
std::stop_token StopOnSignals();

// The signal that requested the stop, or 0.
int StoppingSignal();

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_SIGNALS_H_
