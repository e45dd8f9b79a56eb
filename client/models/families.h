#ifndef BEACON_CLIENT_MODELS_FAMILIES_H_
#define BEACON_CLIENT_MODELS_FAMILIES_H_

#include "client/checkpoint/checkpoint.h"
#include "client/models/config.h"
#include "client/models/model.h"

namespace beacon {

// A family turns a config into blocks, and leaves what it refuses in the config's status. It looks
// at the checkpoint only for the names of tensors. The table is in describe.cc.
using Family = Model(const Config& config, const Checkpoint& checkpoint);

Family DescribeLlama;
Family DescribeMistral;
Family DescribeQwen2;
Family DescribeQwen3;
Family DescribeGemma3;
Family DescribeTimmVit;
Family DescribeTransformersVit;

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_FAMILIES_H_
