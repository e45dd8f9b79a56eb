#include "client/ranks/ranks.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <chrono>
#include <cstring>
#include <system_error>

#define USE_C10D_GLOO
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>

#include "common/status.h"

namespace beacon {
namespace {

constexpr char kLoopback[] = "127.0.0.1";
// A pod may have to be scheduled, and its image pulled.
constexpr std::chrono::minutes kJoining(15);
// A killed rank closes its sockets and is noticed at once. This is for a host that vanishes.
constexpr std::chrono::hours kSilence(1);
// Meanwhile the leader reads or samples its data, and perhaps measures the model.
constexpr std::chrono::days kWaitingForLeader(7);

class GlooRanks : public Ranks {
 public:
  GlooRanks(const Options& options, const c10::intrusive_ptr<c10d::Store>& store) : Ranks(options) {
    using Gloo = c10d::ProcessGroupGloo;
    auto settings = options.host == kLoopback ? Gloo::Options::create(kSilence)
                                              : Gloo::Options::create_default(kSilence);
    if (settings->devices.empty()) settings->devices = {Gloo::createDeviceForHostname(kLoopback)};
    group_ = c10::make_intrusive<Gloo>(store, options.rank, options.count, settings);
  }

  void Sum(const at::Tensor& tensor) override {
    OnHost(tensor, [&](std::vector<at::Tensor>& held) { return group_->allreduce(held); });
  }

  void Broadcast(const at::Tensor& tensor, int from) override { Send(tensor, from, kSilence); }

  std::string FromLeader(const std::string& text) override {
    const at::Tensor size = at::full({1}, std::ssize(text), at::kLong);
    Send(size, 0, kWaitingForLeader);
    std::string shared = text;
    shared.resize(size.item<int64_t>());
    Broadcast(at::from_blob(shared.data(), {std::ssize(shared)}, at::kByte), 0);
    return shared;
  }

  void Wait() override { Sum(at::zeros({1})); }

 private:
  void Send(const at::Tensor& tensor, int from, std::chrono::milliseconds timeout) {
    c10d::BroadcastOptions options;
    options.rootRank = from;
    options.timeout = timeout;
    OnHost(tensor, [&](std::vector<at::Tensor>& held) { return group_->broadcast(held, options); });
  }

  template <typename Start>
  void OnHost(const at::Tensor& tensor, const Start& start) const {
    std::vector<at::Tensor> held = {tensor.cpu()};
    try {
      start(held)->wait();
    } catch (const std::exception&) {
      throw std::system_error(ECONNABORTED, std::generic_category(),
                              absl::StrCat("rank ", rank(), " of ", count(), " has lost another ",
                                           "rank, whose own log may say why"));
    }
    if (!tensor.is_cpu()) tensor.copy_(held[0]);
  }

  c10::intrusive_ptr<c10d::ProcessGroupGloo> group_;
};

// TCPStore by itself would listen on every interface.
absl::Status ListenOnLoopback(c10d::TCPStoreOptions& store) {
  const int socket = ::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  sockaddr_in address{AF_INET, htons(store.port), {htonl(INADDR_LOOPBACK)}};
  socklen_t size = sizeof address;
  auto* const generic = reinterpret_cast<sockaddr*>(&address);
  const int reuse = 1;
  if (socket < 0 || setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &reuse, sizeof reuse) != 0 ||
      bind(socket, generic, size) != 0 || getsockname(socket, generic, &size) != 0 ||
      listen(socket, kMaxRanks) != 0) {
    absl::Status status = absl::ErrnoToStatus(errno, "cannot listen");
    close(socket);
    return status;
  }
  store.port = ntohs(address.sin_port);
  store.masterListenFd = socket;
  return absl::OkStatus();
}

absl::StatusOr<std::shared_ptr<Ranks>> Meet(const Ranks::Options& options) {
  c10d::TCPStoreOptions store{.port = static_cast<uint16_t>(options.port),
                              .isServer = options.rank == 0,
                              .numWorkers = options.count,
                              .timeout = kJoining};
  if (store.isServer && options.host == kLoopback) RETURN_IF_ERROR(ListenOnLoopback(store));
  if (options.on_listening) RETURN_IF_ERROR(options.on_listening(store.port));
  return std::make_shared<GlooRanks>(options,
                                     c10::make_intrusive<c10d::TCPStore>(options.host, store));
}

}  // namespace

absl::StatusOr<std::shared_ptr<Ranks>> Ranks::Join(const Options& options) {
  if (options.count < 1 || options.count > kMaxRanks || options.rank < 0 ||
      options.rank >= options.count) {
    return Invalid("--rank must be below --ranks, which is at most ", kMaxRanks);
  }
  auto ranks = CatchExceptions([&] { return Meet(options); });
  if (ranks.ok()) return ranks;
  return About(absl::StrCat("the ranks cannot meet at ", options.host, ":", options.port),
               ranks.status());
}

}  // namespace beacon
