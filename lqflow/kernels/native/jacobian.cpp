// log det (1 + Ψ D) of one link, with Ψ = (exp Z - 1) / Z for Z = -ad X, and a bound on ‖D‖.
#include <optional>

#include "operands.hpp"
#include "series.hpp"
#include "tape.hpp"

namespace lqflow {
namespace {

constexpr Real RADIUS = 5;  // as in series.py

enum Transposed : std::uint8_t { NEITHER = 0, LEFT = 1, RIGHT = 2 };

// a b. If that is known to equal its transpose times Symmetry, only half of it is formed.
template <int T = NEITHER, int Symmetry = 0, std::size_t G>
LQFLOW_OUTLINE Operator<G> times(const Operator<G>& a,
                                 const Operator<G>& b) {
  constexpr int size = G;
  Operator<G> c;
  const auto row = [&](int i, int first) __attribute__((always_inline)) {
    std::array<Vec, G> sums{};
    LQFLOW_UNROLL for (int k = 0; k < size; k++) {
      const Vec factor = T & LEFT ? a[k][i] : a[i][k];
      LQFLOW_UNROLL for (int j = first; j < size; j++) {
        sums[j] += factor * (T & RIGHT ? b[j][k] : b[k][j]);
      }
    }
    LQFLOW_UNROLL for (int j = first; j < size; j++) {
      if (Symmetry != 0) c[j][i] = Symmetry * sums[j];
      c[i][j] = sums[j];
    }
  };
  if constexpr (Symmetry == 0) {
#pragma GCC unroll 1
    for (int i = 0; i < size; i++) row(i, 0);
  } else {
    LQFLOW_UNROLL for (int i = 0; i < size; i++) row(i, i);
  }
  return c;
}

template <class M> LQFLOW_OUTLINE void add(M& a, const M& b, Vec factor = splat(1)) {
  for (std::size_t i = 0; i < a.size(); i++) {
    for (std::size_t j = 0; j < a.size(); j++) a[i][j] += factor * b[i][j];
  }
}

template <class M> void add_diagonal(M& a, Vec x) {
  for (std::size_t i = 0; i < a.size(); i++) a[i][i] += x;
}

template <class M> Vec diagonal_sum(const M& a) {
  Vec sum{};
  for (std::size_t i = 0; i < a.size(); i++) sum += a[i][i];
  return sum;
}

template <class M> LQFLOW_OUTLINE Vec dot(const M& a, const M& b) {
  typename M::value_type sums{};
  for (std::size_t i = 0; i < a.size(); i++) {
    for (std::size_t j = 0; j < a.size(); j++) sums[j] += a[i][j] * b[i][j];
  }
  for (std::size_t j = 1; j < a.size(); j++) sums[0] += sums[j];
  return sums[0];
}

// Z_ab = Σ value x_c
struct Constant {
  int a, b, c;
  Real value;
};

template <int N> std::vector<Constant> structure_constants() {
  std::array<Matrix<N>, generator_count(N)> t;
  const int count = t.size();
  for (int a = 0; a < count; a++) {
    expand(t[a], [&](int k) { return Complex{splat(k == a ? 1 : 0), Vec{}}; });
  }
  std::vector<Constant> found;
  for (int c = 0; c < count; c++) {
    for (int b = 0; b < count; b++) {
      const auto half = overlaps(product(t[b], t[c]));
      for (int a = 0; a < count; a++) {
        if (std::abs(half[a].re[0]) > Real{0.01}) found.push_back({a, b, c, 2 * half[a].re[0]});
      }
    }
  }
  return found;
}

// Ψ = 1 + Z p(B) + B q(B) with B = Z². B has one eigenvalue for each pair of those of X, and each
// twice, so p and q shorten to that many terms.
template <int N> struct Psi {
  static constexpr int G = generator_count(N), M = N * (N - 1) / 2;
  using Op = Operator<G>;

  Op z{}, p_of_b{}, psi;
  std::array<Op, M> powers;  // B, B², ...
  Array<Vec, M> sums, p, q;

  static const std::vector<Constant>& constants() {
    static const std::vector<Constant> found = structure_constants<N>();
    return found;
  }

  template <class Numbers> static std::pair<Numbers, Numbers> coefficients(const Numbers& sums) {
    constexpr int count = DOUBLE ? 18 : 12;
    static constexpr auto even = series<count>([](int k) { return inverse_factorial(2 * k + 2); });
    static constexpr auto odd = series<count>([](int k) { return inverse_factorial(2 * k + 3); });
    const Numbers a = characteristic(sums);
    return {shortened(even, a), shortened(odd, a)};
  }

  explicit Psi(const std::array<Vec, G>& x) {
    for (const Constant& f : constants()) z[f.a][f.b] += f.value * x[f.c];
    powers[0] = times<NEITHER, 1>(z, z);
    for (int k = 1; k < M; k++) powers[k] = times<NEITHER, 1>(powers[k - 1], powers[0]);
    for (int k = 0; k < M; k++) sums[k] = diagonal_sum(powers[k]) / 2;
    std::tie(p, q) = coefficients(sums);
    add_diagonal(p_of_b, p[0]);
    for (int k = 1; k < M; k++) add(p_of_b, powers[k - 1], p[k]);
    psi = times<NEITHER, -1>(z, p_of_b);
    add_diagonal(psi, splat(1));
    for (int k = 0; k < M; k++) add(psi, powers[k], q[k]);
  }

  // The gradient of x, given that of Ψ.
  std::array<Vec, G> pull(const Op& of_psi, Tape& tape) const {
    Op of_p = times<LEFT>(z, of_psi), of_z = times(of_psi, p_of_b);
    tape.clear();
    Array<Traced, M> traced;
    for (int k = 0; k < M; k++) traced[k] = tape.input(sums[k]);
    const auto [traced_p, traced_q] = coefficients(traced);
    for (int k = 0; k < M; k++) {
      tape.gradient(traced_p[k]) += k == 0 ? diagonal_sum(of_p) : dot(of_p, powers[k - 1]);
      tape.gradient(traced_q[k]) += dot(of_psi, powers[k]);
    }
    tape.run_back_to(1);

    std::array<Op, M> of_powers{};
    for (int k = M - 1; k >= 0; k--) {
      add(of_powers[k], of_psi, q[k]);
      if (k + 1 < M) add(of_powers[k], of_p, p[k + 1]);
      add_diagonal(of_powers[k], tape.gradient(traced[k]) / 2);
      if (k == 0) break;
      add(of_powers[k - 1], times(of_powers[k], powers[0]));
      add(of_powers[0], times(powers[k - 1], of_powers[k]));
    }
    add(of_z, times<RIGHT>(of_powers[0], z));
    add(of_z, times<LEFT>(z, of_powers[0]));
    std::array<Vec, G> of_x{};
    for (const Constant& f : constants()) of_x[f.c] += f.value * of_z[f.a][f.b];
    return of_x;
  }
};

// log det m by elimination without pivoting: NaN after a negative pivot. With `Invert` m becomes
// its inverse, and otherwise undefined.
template <bool Invert, class M> LQFLOW_OUTLINE Vec eliminate(M& m) {
  constexpr int size = std::tuple_size_v<M>;
  Vec determinant = splat(1);
  LQFLOW_UNROLL for (int k = 0; k < size; k++) {
    const Vec pivot = m[k][k], inverse = 1 / pivot;
    const int first = Invert ? 0 : k + 1;
    determinant *= pivot < 0 ? splat(Limits::quiet_NaN()) : pivot;
    m[k][k] = splat(1);
    auto row = m[k];
    LQFLOW_UNROLL for (int j = first; j < size; j++) row[j] *= inverse;
#pragma GCC unroll 1
    for (int i = first; i < size; i++) {
      const Vec factor = m[i][k];
      m[i][k] = Vec{};
      LQFLOW_UNROLL for (int j = first; j < size; j++) m[i][j] -= factor * row[j];
    }
    m[k] = row;
  }
  return log(determinant);
}

// (tr (DᵀD)⁸)^(1/16), or infinity where X is beyond the series.
template <class Vector, class M> Vec lipschitz_bound(const Vector& x, const M& d) {
  const M second = times<LEFT, 1>(d, d), fourth = times<NEITHER, 1>(second, second);
  const M eighth = times<NEITHER, 1>(fourth, fourth);
  Vec square{};
  for (const Vec& each : x) square += each * each;
  const Vec bound = sqrt(sqrt(sqrt(sqrt(dot(eighth, eighth)))));
  return 2 * square > RADIUS * RADIUS ? splat(Limits::infinity()) : bound;
}

template <int G> std::array<Vec, G> get_vector(const Reals& from, Block block) {
  std::array<Vec, G> v;
  for (int a = 0; a < G; a++) v[a] = from.get(a, block);
  return v;
}

// The inputs of both kernels.
struct Differential {
  Call& call;
  int n = call.number(1, LARGEST_N);
  Index links = call.number(1), g = generator_count(n);
  Reals x{call.input(), g, links};
  Operators d{call.input(), g, links};

  [[nodiscard]] Reals output(Index rows) const { return {call.output(), rows, links}; }
  [[nodiscard]] Operators operators() const { return {call.output(), g, links}; }
};

}  // namespace

// x, D -> log det J, the Lipschitz bound, and if the plan asks for them Ψ and J⁻¹
void link_jacobian(Call& call) {
  const Differential in{call};
  const Reals log_det = in.output(1), lipschitz = in.output(1);
  std::optional<std::pair<Operators, Operators>> operators;
  if (call.flag()) operators = {in.operators(), in.operators()};
  with_tuned_size(in.n, [&](auto size) {
    constexpr int g = generator_count(size);
    for_blocks(call, in.links, g * g * g / 16.0, [&](Block block) {
      const auto x = get_vector<g>(in.x, block);
      Operator<g> d;
      in.d.get(d, block);
      const Psi<size> psi(x);
      auto j = times(psi.psi, d);
      add_diagonal(j, splat(1));
      log_det.set(0, block, operators ? eliminate<true>(j) : eliminate<false>(j));
      lipschitz.set(0, block, lipschitz_bound(x, d));
      if (!operators) return;
      operators->first.set(psi.psi, block);
      operators->second.set(j, block);
    });
  });
}

// x, D, the cotangent of log det J -> those of x and D
void link_jacobian_pullback(Call& call) {
  const Differential in{call};
  const Reals cotangent(call.input(), 1, in.links);
  const Reals by_x = in.output(in.g);
  const Operators by_d = in.operators();
  with_tuned_size(in.n, [&](auto size) {
    constexpr int g = generator_count(size);
    for_blocks(call, in.links, g * g * g / 6.0, [] { return Tape(); }, [&](Tape& tape, Block block) {
        Operator<g> d;
      in.d.get(d, block);
        const Psi<size> psi(get_vector<g>(in.x, block));
        auto j = times(psi.psi, d);
        add_diagonal(j, splat(1));
        eliminate<true>(j);
        const Vec factor = cotangent.get(0, block);
        Operator<g> of_j;
        for (int a = 0; a < g; a++) {
          for (int b = 0; b < g; b++) of_j[a][b] = factor * j[b][a];
        }
        by_d.set(times<LEFT>(psi.psi, of_j), block);
        const auto of_x = psi.pull(times<RIGHT>(of_j, d), tape);
        for (int a = 0; a < g; a++) by_x.set(a, block, of_x[a]);
    });
  });
}

}  // namespace lqflow
