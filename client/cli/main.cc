#include "client/cli/cli.h"

int main(int argc, char** argv) { return beacon::RunCli(argc, argv); }
