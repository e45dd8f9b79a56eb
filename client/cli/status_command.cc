#include <absl/strings/str_format.h>

#include <algorithm>
#include <memory>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

void PrintServer(const std::string& address, const ServerInfo& info) {
  absl::PrintF("%s: beacon %s, %s for jobs\n", Printable(address), Printable(info.version),
               FormatBytes(info.memory_budget_bytes));
  for (const DeviceInfo& device : info.devices) {
    absl::PrintF("  %s: %d workers%s\n", Printable(device.name), device.workers,
                 device.healthy ? "" : " (failed)");
  }
  absl::PrintF("  grids:");
  for (const Grid grid : info.grids) absl::PrintF(" %s", TraitsOf(grid).name);
  absl::PrintF("\n");
}

void PrintJobs(const std::vector<JobInfo>& jobs) {
  if (jobs.empty()) {
    absl::PrintF("  no jobs\n");
    return;
  }
  static constexpr char kRow[] = "  %-6s %-10s %-12s %-5s %-14s %-10s %-8s %s\n";
  absl::PrintF(kRow, "ID", "STATE", "METHOD", "BITS", "CHANNELS", "MEMORY", "AGE", "NAME");
  for (const JobInfo& job : jobs) {
    absl::PrintF(kRow, absl::StrCat(job.id), Printable(job.state), Printable(job.method),
                 BitsName(job.levels), absl::StrCat(job.channels_done, "/", job.channels),
                 FormatBytes(job.reserved_bytes), FormatSeconds(absl::ToDoubleSeconds(job.age)),
                 Printable(job.name));
  }
}

absl::Status ShowStatus(const ConnectOptions& options) {
  ASSIGN_OR_RETURN(const Client client, Client::Connect(options));
  const auto jobs = client.ListJobs();
  absl::Status failure;
  for (const auto& [address, info] : client.GetServerInfo()) {
    if (!info.ok()) {
      absl::PrintF("%s: no answer\n", Printable(address));
      failure.Update(About(address, info.status()));
      continue;
    }
    PrintServer(address, *info);
    for (const auto& [listed_at, list] : jobs) {
      if (listed_at != address) continue;
      if (list.ok()) PrintJobs(*list);
      failure.Update(About(address, list.status()));
    }
  }
  return failure;
}

}  // namespace

Command DefineStatus(CLI::App& app) {
  const auto options = std::make_shared<ConnectOptions>();
  AddConnectFlags(app, *options)->required();
  app.footer("Example:\n  beacon status --server localhost:50051");
  return [options](const std::stop_token&) { return ShowStatus(*options); };
}

}  // namespace beacon
