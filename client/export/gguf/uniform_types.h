#ifndef BEACON_CLIENT_EXPORT_GGUF_UNIFORM_TYPES_H_
#define BEACON_CLIENT_EXPORT_GGUF_UNIFORM_TYPES_H_

#include "client/export/gguf/block_types.h"

// llama.cpp's types as containers for the uniform grid. They serve the methods that have no other,
// and bit widths that have no type of their own at a layer's width.
namespace beacon::gguf {

// The smallest type for a grid of `levels` that `span` consecutive weights share; null if none.
const BlockType* SmallestType(int levels, int64_t span);
// Whether such a grid fits only with one of its two middle zero points.
bool NeedsCentredGrid(const BlockType& type, int levels);

// The type that holds a layer solved with these options; null if none does.
const BlockType* TypeFor(const SolverOptions& options, int64_t inputs);

// The same values in the type's grid. Throws if a zero point does not fit it.
QuantizedWeight InGridOf(const BlockType& type, const QuantizedWeight& weight, int levels);

// A float matrix rounded to Q8_0, as bytes. For tensors that the solver does not see.
at::Tensor RoundToQ8(const at::Tensor& matrix);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_UNIFORM_TYPES_H_
