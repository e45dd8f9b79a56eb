#include <cstdio>
#include <cstdlib>

#include "client/cli/cli.h"

int main(int argc, char** argv) {
  const int status = beacon::RunCli(argc, argv);
  const bool printed = std::fflush(stdout) == 0;
  // All is on disk by now, and LibTorch's static destructors would only take their time.
  std::_Exit(status == 0 && !printed ? 1 : status);
}
