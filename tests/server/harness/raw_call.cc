#include "tests/server/harness/raw_call.h"

#include <absl/time/clock.h>

#include "common/wire/chunks.h"
#include "common/wire/header.h"
#include "common/wire/status.h"

namespace beacon::test {

RawCall::RawCall(const std::shared_ptr<grpc::Channel>& channel, absl::Duration timeout) {
  context_.set_deadline(absl::ToChronoTime(absl::Now() + timeout));
  stream_ = v1::Quantizer::Stub(channel).QuantizeLayer(&context_);
}

RawCall::~RawCall() {
  if (finished_) return;
  Cancel();
  Finish().IgnoreError();
}

RawCall& RawCall::Send(const v1::JobHeader& header) {
  v1::QuantizeLayerRequest request;
  *request.mutable_header() = header;
  stream_->Write(request);
  return *this;
}

RawCall& RawCall::Send(const v1::TensorChunk& chunk) {
  v1::QuantizeLayerRequest request;
  *request.mutable_chunk() = chunk;
  stream_->Write(request);
  return *this;
}

RawCall& RawCall::SendHeader(const LayerJob& job) { return Send(EncodeHeader(job)); }

RawCall& RawCall::SendTensors(const LayerJob& job) {
  SendChunks(DecodeHeader(EncodeHeader(job)).value(), job,
             [&](const v1::QuantizeLayerRequest& request) { return stream_->Write(request); });
  return *this;
}

RawCall& RawCall::Close() {
  stream_->WritesDone();
  return *this;
}

std::optional<RawCall::Response> RawCall::Await(Response::EventCase event) {
  for (Response response; stream_->Read(&response);) {
    if (response.event_case() == event) return response;
  }
  return std::nullopt;
}

absl::Status RawCall::Finish() {
  finished_ = true;
  Await(Response::EVENT_NOT_SET);
  return FromGrpc(stream_->Finish());
}

}  // namespace beacon::test
