#ifndef BEACON_TESTS_SERVER_HARNESS_RAW_CALL_H_
#define BEACON_TESTS_SERVER_HARNESS_RAW_CALL_H_

#include <absl/status/status.h>
#include <absl/time/time.h>

#include <memory>
#include <optional>

#include "beacon/v1/quantizer.grpc.pb.h"
#include "common/layer.h"

namespace beacon::test {

// One QuantizeLayer stream, driven a step at a time. Unless finished, it is cancelled at the end.
class RawCall {
 public:
  using Response = v1::QuantizeLayerResponse;

  explicit RawCall(const std::shared_ptr<grpc::Channel>& channel,
                   absl::Duration timeout = absl::Minutes(2));
  ~RawCall();

  RawCall& Send(const v1::JobHeader& header);
  RawCall& Send(const v1::TensorChunk& chunk);
  RawCall& SendHeader(const LayerJob& job);
  RawCall& SendTensors(const LayerJob& job);
  RawCall& Close();
  // The header, the tensors and the end, without waiting for an answer.
  RawCall& SendAll(const LayerJob& job) { return SendHeader(job).SendTensors(job).Close(); }

  // Reads up to the next response of this kind; empty if the stream ends first.
  std::optional<Response> Await(Response::EventCase event);
  void Cancel() { context_.TryCancel(); }
  // Reads what is left.
  absl::Status Finish();

 private:
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientReaderWriter<v1::QuantizeLayerRequest, Response>> stream_;
  bool finished_ = false;
};

inline constexpr auto kAccepted = RawCall::Response::kAccepted;
inline constexpr auto kProgress = RawCall::Response::kProgress;
inline constexpr auto kChannels = RawCall::Response::kChannels;

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_HARNESS_RAW_CALL_H_
