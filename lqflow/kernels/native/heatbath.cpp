// The heatbath and overrelaxation of links that share no loop: Cabibbo-Marinari for SU(N).
//
// Each link takes the same random numbers as in the twin, whatever its lane or thread.
#include "program.hpp"
#include "threefry.hpp"

namespace lqflow {
namespace {

// The first row of an element of SU(2). For U(1), `second` is 0.
struct Row {
  Complex first, second;
};

// The keys of the draws in one subgroup. Those of the proposals are made as they are needed.
class Keys {
 public:
  Key direction;

  explicit Keys(Key key) : direction(key.child(1)), rest_(key.child(0)) {}

  Key proposal(std::size_t attempt) {
    if (attempt == proposals_.size()) {
      proposals_.push_back(rest_.child(1));
      rest_ = rest_.child(0);
    }
    return proposals_[attempt];
  }

 private:
  Key rest_;
  std::vector<Key> proposals_;
};

// Wood's rejection method for the density exp(κ Re z_0), in y = 1 - Re z_0.
template <bool Circle> Row von_mises_fisher(Keys& keys, Vec kappa, Index first, Index links) {
  constexpr Real m = Circle ? 1 : 3;
  const Vec b = m / (2 * kappa + sqrt(4 * kappa * kappa + m * m)), mode = 2 * b / (1 + b);
  const Vec scale = 1 / (mode * (2 - mode));
  Vec y{};
  Mask missing = y == 0;
  for (std::size_t attempt = 0; any(missing); attempt++) {
    const Key key = keys.proposal(attempt);
    const auto [threshold, angle] = key.uniforms(first, links + first);
    const Vec radius = Circle ? splat(1) : sqrt(key.uniform(2 * links + first));
    const Vec z = (1 + cos_sin(PI * angle).cos * radius) / 2;
    const Vec proposed = 2 * b * z / (1 - z + b * z);
    const Vec base = (mode + proposed - mode * proposed) * scale;
    y = missing ? proposed : y;
    // Written so that NaN counts as accepted: it must reach the caller, not loop for ever.
    missing &= kappa * (mode - proposed) < log(threshold / (Circle ? base : base * base * base));
  }
  const auto [up, round] = keys.direction.uniforms(first, links + first);
  const Vec height = 2 * up - 1, across = sqrt(at_least(y * (2 - y), 0));
  if (Circle) return {{1 - y, height < 0 ? -across : across}, Complex{}};
  const Vec azimuth = 2 * round - 1;
  return {{1 - y, across * height},
          phase_factor(PI * azimuth) * (across * sqrt(1 - height * height))};
}

// An element r for the density exp(Re (r · row)_00): drawn if there are keys, and else reflected.
template <bool Circle> LQFLOW_INLINE Row rotation(Row row, Keys* keys, Index first, Index links) {
  const Vec square = squared(row.first) + squared(row.second);
  const Mask none = square == 0;
  const Vec scale = keys != nullptr ? sqrt(square) : square, inverse = 1 / scale;
  const Row back{select(none, {splat(1), Vec{}}, conj(row.first)), -row.second};
  const Row drawn = keys != nullptr ? von_mises_fisher<Circle>(*keys, scale, first, links) : back;
  const Vec factor = none ? splat(1) : inverse;
  return {(drawn.first * back.first - drawn.second * conj(back.second)) * factor,
          (drawn.first * back.second + drawn.second * conj(back.first)) * factor};
}

template <int N> LQFLOW_INLINE void rotate_rows(Matrix<N>& m, const Row& r, int i, int j) {
  const int n = m.size();
  LQFLOW_UNROLL_N
  for (int k = 0; k < n; k++) {
    Complex top = r.first * m(i, k), bottom = conj(r.first) * m(j, k);
    add_product(top, r.second, m(j, k));
    add_product<true>(bottom, -r.second, m(i, k));
    m(i, k) = top, m(j, k) = bottom;
  }
}

// w is U staples†, and is used up.
template <int N> void update(Matrix<N>& u, Matrix<N>& w, Keys* keys, Index first, Index links) {
  if constexpr (N == 1) {
    u[0] = rotation<true>({w[0], Complex{}}, keys, first, links).first * u[0];
  } else {
    const int n = u.size();
    LQFLOW_UNROLL_N
    for (int i = 0; i + 1 < n; i++) {
      LQFLOW_UNROLL_N
      for (int j = i + 1; j < n; j++) {
        const Row row{w(i, i) + conj(w(j, j)), w(i, j) - conj(w(j, i))};
        const Row r = rotation<false>(row, keys, first, links);
        if (i + 2 < n) rotate_rows(w, r, i, j);
        rotate_rows(u, r, i, j);
        if (keys != nullptr) keys++;
      }
    }
  }
  orthonormalise(u, 1);
}

}  // namespace

// sites, field, weights, factor, (key, number to fold in, refresh) -> the field
//
// The staples of a link are the factor times the plan's one sum.
void heatbath(Call& call) {
  const Stencil stencil(call);
  const Program program(call, stencil, Code::WRITE_SUM);
  require(stencil.sizes.size() == 1 && program.sum_count == 1,
          "the staples are one sum in one field");
  const int link = call.number(0, stencil.last_link());
  const int n = stencil.n;
  const Real* before = stencil.array(call.input());
  const Reals weights(call.input(), program.weight_count, stencil.count, true);
  const Real factor = *checked(call.input(), REAL, 1);
  const auto* words = checked<std::uint32_t>(call.input(), Element::INT32, 4);
  const Arrays field{stencil.array(call.output())};
  require(3 * stencil.count + LANES < UINT32_MAX, "there are too many links");
  copy_unless_same(call, before, field[0], stencil.reals());

  const Key key = Key{words[0], words[1]}.child(words[2]);
  std::vector<Keys> all_keys;
  for (int pair = 0; words[3] != 0 && pair < std::max(n * (n - 1) / 2, 1); pair++) {
    all_keys.emplace_back(n == 1 ? key : key.child(pair));
  }
  with_any_size(n, [&](auto size) {
    const auto make = [&] {
      return std::tuple{Machine<size>(stencil, program, field, weights), all_keys,
                        zero_matrix<size>(n), zero_matrix<size>(n)};
    };
    for_blocks(call, stencil.count, program.products(n) + 5, make, [&](auto& own, Block block) {
      Machine<size>& machine = std::get<0>(own);
      Keys* keys = all_keys.empty() ? nullptr : std::get<1>(own).data();
      Matrix<size>&u = std::get<2>(own), &w = std::get<3>(own);
      machine.run(block, [&](const Instruction&, auto& /*result*/, auto& staples, auto& /*b*/) {
        machine.around.get(u, link);
        multiply<RIGHT_DAGGER>(w, u, staples);
        w.scale(factor);
        update(u, w, keys, block.first, stencil.count);
        scatter(machine.around.targets(link, field), u);
      });
    });
  });
}

}  // namespace lqflow
