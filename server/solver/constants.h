#ifndef BEACON_SERVER_SOLVER_CONSTANTS_H_
#define BEACON_SERVER_SOLVER_CONSTANTS_H_

// The constants that shape results. Judge a change on held-out KL, never on layer error. The
// default damping and error correction are in common/method.cc.

#include <array>

namespace beacon::solver {

// The grid search tries this many factors of the min-max scale, evenly spaced, and 1.
inline constexpr int kShrinks = 14;
inline constexpr float kLargestShrink = 1.05F;
// By stored bits, from 2 to 8: a finer grid has less to gain from clipping.
inline constexpr std::array<float, 7> kSmallestShrink = {0.2F, 0.3F, 0.4F, 0.5F, 0.6F, 0.7F, 0.8F};

// Error feedback runs at each of these factors of the searched scale.
inline constexpr std::array<float, 4> kScaleCandidates = {0.9F, 1.0F, 1.1F, 1.2F};

// In a typed grid, each group tries this many widths, each with both signs or at several offsets.
inline constexpr int kWidthsWithoutOffsets = 24;
inline constexpr int kWidthsWithOffsets = 8;
inline constexpr int kOffsetPlacements = 8;
// The widest leaves so many of the codes' steps unused, or this share of them if that is less.
inline constexpr float kMostSpareSteps = 1;
inline constexpr float kMostSpareShare = 0.15F;
// The narrowest clips so many. A large group has rarer extremes, which matter less.
inline constexpr int kSmallGroup = 32;
inline constexpr float kMostClippedStepsInSmallGroups = 1.5F;
inline constexpr float kMostClippedSteps = 3;
// Each sweep costs a whole product there, and later ones move next to nothing.
inline constexpr int kMostTypedSweeps = 2;

// Matching a channel's length changes its scale by at most this factor, up or down.
inline constexpr double kLargestLengthFactor = 2;

// Damping adds to each diagonal entry its share of that entry and of this much of the median one.
inline constexpr double kDampingFloor = 1e-3;
// A factorisation fails at a pivot below this fraction of its diagonal entry. Damping then grows
// tenfold at a time, between the next two.
inline constexpr float kLeastPivot = 2e-5F;
inline constexpr double kLeastExtraDamping = 1e-4;
inline constexpr double kMostExtraDamping = 10;

// Layers with at least this many inputs use rough products where those are enough, over the inputs
// whose energies lie within this factor of their neighbours'.
inline constexpr int kLeastRoughInputs = 2048;
inline constexpr float kRoughSpread = 16;

// An input whose energy is below this fraction of the largest is beyond float32, and counts as
// dead.
inline constexpr float kDeadEnergy = 1e-30F;

}  // namespace beacon::solver

#endif  // BEACON_SERVER_SOLVER_CONSTANTS_H_
