// The bodies of the steps that walk a block of rows in order. It is included after
// grid_steps-inl.h, and in the same way.

// `sum` plus row[j] * source[j] for each j of `range`.
template <class L, class V = typename L::V>
BEACON_BODY V AddProducts(V sum, const float* row, Range range, const Matrix& source,
                          int64_t lane) {
  for (int64_t j = range.begin; j < range.end; ++j) {
    sum = MulAdd(L::Splat(row[j]), L::Load(source[j] + lane), sum);
  }
  return sum;
}

template <class L>
BEACON_BODY void Run(const TriangleStep& s, int64_t lane, int64_t /*part*/) {
  const bool lower = s.triangle == Triangle::kLower;
  const int64_t own = s.with_diagonal ? 1 : 0;
  for (int64_t i = 0; i < s.block.size(); ++i) {
    const int64_t t = lower ? s.block.begin + i : s.block.end - 1 - i;
    const Range before = lower ? Range{s.block.begin, t + own} : Range{t + 1 - own, s.block.end};
    const auto sum = AddProducts<L>(L::Splat(0), s.matrix[t], before, s.source, lane);
    auto value = MulAdd(L::Splat(s.sign), sum, L::Load(s.out[t] + lane));
    if (s.factors != nullptr) value = value * L::Splat(s.factors[t]);
    L::Store(value, s.out[t] + lane);
  }
}

// With G = V^T D V the loss is the sum over t of D_t (V misses)_t^2, and (V misses)_t is row t's
// own miss plus a mix of the earlier ones. Each code makes its own term as small as it can.
template <class L>
BEACON_BODY void Run(const FeedbackStep& s, int64_t channel, int64_t candidate) {
  using V = typename L::V;
  const int64_t lane = candidate * s.extent.lanes + channel;
  const V top = L::Splat(s.grids.levels - 1);
  V loss = L::Splat(0);
  for (int64_t t = s.block.begin; t < s.block.end; ++t) {
    const int64_t group = s.grids.group_of_row[t];
    const V scale = L::Load(s.grids.scales[group] + lane);
    const V low = L::Load(s.grids.lows[group] + channel);
    const V target = L::Load(s.target[t] + channel);
    const V carried = AddProducts<L>(L::Load(s.carried[t] + lane), s.factor[t],
                                     Range{s.block.begin, t}, s.misses, lane);
    const V wanted = MulAdd(carried, L::Splat(s.inverse_pivots[t]), target);
    const V code = NearestCode(wanted * (L::Splat(1) / scale), low, low + top);
    const V left = NegMulAdd(scale, code, wanted);
    const V weighted = left * L::Splat(s.factor[t][t]);
    loss = MulAdd(weighted, left, loss);
    L::Store(code, s.codes[t] + lane);
    L::Store(NegMulAdd(scale, code, target), s.misses[t] + lane);
    L::Store(weighted, s.carried[t] + lane);
  }
  L::Store(L::Load(s.losses + lane) + loss, s.losses + lane);
}

// The signed square of (a + p b) / sqrt(d + 2 p e + p^2 g), or zero where the vector vanishes.
template <class L, class V = typename L::V>
BEACON_BODY V Alignment(V p, V a, V b, V d, V e, V g) {
  const V inner = MulAdd(p, b, a);
  const V squares = MulAdd(p * p, g, d);
  const V length = MulAdd(p + p, e, squares);
  return IfThenElse(length > squares * L::Splat(kProductNoise), inner * Abs(inner) / length,
                    L::Splat(0));
}

template <class L>
BEACON_BODY void Run(const GreedyStep& s, int64_t lane, int64_t /*part*/) {
  using V = typename L::V;
  const V zero = L::Splat(0);
  const V one = L::Splat(1);
  const V low = L::Load(s.grids.lows[0] + lane);
  const V high = low + L::Splat(s.grids.levels - 1);
  const V inverse_scale = one / L::Load(s.grids.scales[0] + lane);
  V a = L::Load(s.a + lane);
  V d = L::Load(s.d + lane);
  for (int64_t t = s.block.end - 1; t >= s.block.begin; --t) {
    const Range before{t + 1, s.block.end};
    const V w = L::Load(s.weights[t] + lane);
    const V b = L::Load(s.pull[t] + lane);
    const V g = L::Splat(s.gram[t][t]);
    const V e = AddProducts<L>(L::Load(s.gram_codes[t] + lane), s.gram[t], before, s.codes, lane);
    // The target gains this input's share, whichever code is chosen.
    a = MulAdd(w,
               s.cross_codes.data == nullptr
                   ? e
                   : AddProducts<L>(L::Load(s.cross_codes[t] + lane), s.cross_transposed[t], before,
                                    s.codes, lane),
               a);

    // Ties go to the code nearest to the weight. Until some code is not zero, all those with the
    // sign of b tie.
    const V steps = w * inverse_scale;
    const V signed_steps =
        IfThenElse(b > zero, Max(steps, one), IfThenElse(b < zero, Min(steps, zero - one), steps));
    V code = NearestCode(IfThenElse(d > zero, steps, signed_steps), low, high);
    V best = Alignment<L>(code, a, b, d, e, g);

    const V denominator = b * e - a * g;
    const V stationary = IfThenElse(denominator == zero, low, (a * e - b * d) / denominator);
    const V below = Floor(Min(Max(stationary, low), high - one));
    const V candidates[] = {below, below + one, low, high};
    for (const V& p : candidates) {
      const V alignment = Alignment<L>(p, a, b, d, e, g);
      const auto better = alignment > MulAdd(Abs(best), L::Splat(1e-14), best);
      code = IfThenElse(better, p, code);
      best = IfThenElse(better, alignment, best);
    }
    a = MulAdd(code, b, a);
    d = MulAdd(code, MulAdd(code, g, e + e), d);
    L::Store(code, s.codes[t] + lane);
    L::Store(e, s.gram_codes[t] + lane);
  }
  L::Store(a, s.a + lane);
  L::Store(d, s.d + lane);
}

template <class L>
BEACON_BODY void Run(const GroupStep& s, int64_t lane, int64_t /*part*/) {
  using V = typename L::V;
  const int64_t size = s.codes.rows;
  const V zero = L::Splat(0);
  const V low = L::Load(s.lows + lane);
  const V high = low + L::Splat(s.levels - 1);
  V scale = L::Load(s.scales + lane);
  const V inverse_scale = L::Splat(1) / scale;
  for (int64_t t = 0; t < size; ++t) {
    if (s.gram[t][t] == 0) continue;
    const V code = L::Load(s.codes[t] + lane);
    const V slope = L::Load(s.pull[t] + lane) * inverse_scale - L::Load(s.gram_codes[t] + lane);
    const V move = NearestCode(slope / L::Splat(s.gram[t][t]), low - code, high - code);
    if (L::All(move == zero)) continue;
    L::Store(code + move, s.codes[t] + lane);
    for (int64_t j = 0; j < size; ++j) {
      float* sum = s.gram_codes[j] + lane;
      L::Store(MulAdd(move, L::Splat(s.gram[t][j]), L::Load(sum)), sum);
    }
  }

  V slope = zero;
  V curvature = zero;
  for (int64_t t = 0; t < size; ++t) {
    const V code = L::Load(s.codes[t] + lane);
    const V product = L::Load(s.gram_codes[t] + lane);
    slope = MulAdd(code, NegMulAdd(scale, product, L::Load(s.pull[t] + lane)), slope);
    curvature = MulAdd(code, product, curvature);
  }
  // The bounds keep the scale positive where a group has next to no say in the output.
  const V change = IfThenElse(curvature > zero, slope / curvature, zero);
  scale = scale + Min(Max(change, scale * L::Splat(-0.5)), scale);
  L::Store(scale, s.scales + lane);
  for (int64_t t = 0; t < size; ++t) {
    L::Store(scale * L::Load(s.codes[t] + lane), s.decoded[t] + lane);
  }
}
