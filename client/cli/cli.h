#ifndef BEACON_CLIENT_CLI_CLI_H_
#define BEACON_CLIENT_CLI_CLI_H_

namespace beacon {

// The `beacon` program. Exits 0 on success, 1 on a failure, 2 on wrong flags, and 128 plus the
// signal's number if one stopped it.
int RunCli(int argc, char** argv);

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_CLI_H_
