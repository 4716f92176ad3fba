// log det (1 + Ψ D) of one link, with Ψ = (exp Z - 1) / Z for Z = -ad X, and a bound on ‖D‖.
#include <optional>

#include "operands.hpp"
#include "series.hpp"
#include "tape.hpp"

namespace lqflow {
namespace {

constexpr Real RADIUS = 5;  // as in series.py

// c = a b, or c += a b. If that is known to equal its transpose times Symmetry, only half of it is
// formed. The result must be neither factor.
template <int F = PLAIN, int Symmetry = 0, std::size_t G>
LQFLOW_OUTLINE void multiply(Operator<G>& c, const Operator<G>& a, const Operator<G>& b) {
  constexpr int size = G;
  const auto row = [&](int i, int first) __attribute__((always_inline)) {
    std::array<Vec, G> sums;
    LQFLOW_UNROLL
    for (int j = first; j < size; j++) sums[j] = F & ADD ? c[i][j] : Vec{};
    LQFLOW_UNROLL
    for (int k = 0; k < size; k++) {
      const Vec factor = F & LEFT_DAGGER ? a[k][i] : a[i][k];
      LQFLOW_UNROLL
      for (int j = first; j < size; j++) {
        sums[j] += factor * (F & RIGHT_DAGGER ? b[j][k] : b[k][j]);
      }
    }
    LQFLOW_UNROLL
    for (int j = first; j < size; j++) {
      if (Symmetry != 0 && j != i) c[j][i] = Symmetry > 0 ? sums[j] : -sums[j];
      c[i][j] = sums[j];
    }
  };
  if constexpr (Symmetry == 0) {
#pragma GCC unroll 1
    for (int i = 0; i < size; i++) row(i, 0);
  } else {
    LQFLOW_UNROLL
    for (int i = 0; i < size; i++) row(i, i);
  }
}

template <std::size_t G, class Entry> LQFLOW_INLINE void fill(Operator<G>& m, Entry entry) {
  for (std::size_t i = 0; i < G; i++) {
    LQFLOW_UNROLL
    for (std::size_t j = 0; j < G; j++) m[i][j] = entry(i, j);
  }
}

template <std::size_t G> LQFLOW_INLINE void add_diagonal(Operator<G>& m, Vec x) {
  LQFLOW_UNROLL
  for (std::size_t i = 0; i < G; i++) m[i][i] += x;
}

template <std::size_t G> LQFLOW_INLINE Vec diagonal_sum(const Operator<G>& m) {
  Vec sum{};
  LQFLOW_UNROLL
  for (std::size_t i = 0; i < G; i++) sum += m[i][i];
  return sum;
}

template <std::size_t G> LQFLOW_OUTLINE Vec dot(const Operator<G>& a, const Operator<G>& b) {
  std::array<Vec, G> sums;
  LQFLOW_UNROLL
  for (std::size_t j = 0; j < G; j++) sums[j] = a[0][j] * b[0][j];
  for (std::size_t i = 1; i < G; i++) {
    LQFLOW_UNROLL
    for (std::size_t j = 0; j < G; j++) sums[j] += a[i][j] * b[i][j];
  }
  LQFLOW_UNROLL
  for (std::size_t j = 1; j < G; j++) sums[0] += sums[j];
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
template <int N> class Psi {
 public:
  static constexpr int G = generator_count(N), M = N * (N - 1) / 2;

  Operator<G> psi{};

  void form(const std::array<Vec, G>& x) {
    for (const Constant& f : constants_) z_[f.a][f.b] = Vec{};
    for (const Constant& f : constants_) z_[f.a][f.b] += f.value * x[f.c];
    multiply<PLAIN, 1>(powers_[0], z_, z_);
    for (int k = 1; k < M; k++) multiply<PLAIN, 1>(powers_[k], powers_[k - 1], powers_[0]);
    LQFLOW_UNROLL_N
    for (int k = 0; k < M; k++) sums_[k] = diagonal_sum(powers_[k]) / 2;
    std::tie(p_, q_) = coefficients(sums_);
    fill(p_of_b_, [&](int i, int j) {
      Vec sum{};
      LQFLOW_UNROLL_N
      for (int k = 1; k < M; k++) sum += p_[k] * powers_[k - 1][i][j];
      return sum;
    });
    add_diagonal(p_of_b_, p_[0]);
    multiply<PLAIN, -1>(psi, z_, p_of_b_);
    fill(psi, [&](int i, int j) {
      Vec sum = psi[i][j];
      LQFLOW_UNROLL_N
      for (int k = 0; k < M; k++) sum += q_[k] * powers_[k][i][j];
      return sum;
    });
    add_diagonal(psi, splat(1));
  }

  // The gradient of x, given that of Ψ.
  std::array<Vec, G> pull(const Operator<G>& of_psi) {
    Operator<G> of_p, of_z;
    multiply<LEFT_DAGGER>(of_p, z_, of_psi);
    multiply(of_z, of_psi, p_of_b_);
    tape_.clear();
    Array<Traced, M> traced;
    for (int k = 0; k < M; k++) traced[k] = tape_.input(sums_[k]);
    const auto [traced_p, traced_q] = coefficients(traced);
    for (int k = 0; k < M; k++) {
      tape_.gradient(traced_p[k]) += k == 0 ? diagonal_sum(of_p) : dot(of_p, powers_[k - 1]);
      tape_.gradient(traced_q[k]) += dot(of_psi, powers_[k]);
    }
    tape_.run_back_to(1);

    std::array<Operator<G>, M> of_powers;
    for (int k = 0; k < M; k++) {
      const Vec by_p = k + 1 < M ? p_[k + 1] : Vec{}, by_q = q_[k];
      fill(of_powers[k], [&](int i, int j) { return by_q * of_psi[i][j] + by_p * of_p[i][j]; });
      add_diagonal(of_powers[k], tape_.gradient(traced[k]) / 2);
    }
    for (int k = M - 1; k > 0; k--) {
      multiply<ADD>(of_powers[k - 1], of_powers[k], powers_[0]);
      multiply<ADD>(of_powers[0], powers_[k - 1], of_powers[k]);
    }
    multiply<RIGHT_DAGGER | ADD>(of_z, of_powers[0], z_);
    multiply<LEFT_DAGGER | ADD>(of_z, z_, of_powers[0]);
    std::array<Vec, G> of_x{};
    for (const Constant& f : constants_) of_x[f.c] += f.value * of_z[f.a][f.b];
    return of_x;
  }

 private:
  static const std::vector<Constant>& constants() {
    static const std::vector<Constant> found = structure_constants<N>();
    return found;
  }

  template <class Numbers>
  LQFLOW_INLINE static std::pair<Numbers, Numbers> coefficients(const Numbers& sums) {
    constexpr int count = DOUBLE ? 18 : 12;
    static constexpr auto even = series<count>([](int k) { return inverse_factorial(2 * k + 2); });
    static constexpr auto odd = series<count>([](int k) { return inverse_factorial(2 * k + 3); });
    const Numbers a = characteristic(sums);
    return {shortened(even, a), shortened(odd, a)};
  }

  const std::vector<Constant>& constants_ = constants();
  Operator<G> z_{}, p_of_b_{};
  std::array<Operator<G>, M> powers_{};  // B, B², ...
  Array<Vec, M> sums_, p_, q_;
  Tape tape_;
};

// log det m by elimination without pivoting: NaN after a negative pivot. With `Invert` m becomes
// its inverse, and otherwise undefined.
template <bool Invert, class M> LQFLOW_OUTLINE Vec eliminate(M& m) {
  constexpr int size = std::tuple_size_v<M>;
  Vec determinant = splat(1);
  LQFLOW_UNROLL
  for (int k = 0; k < size; k++) {
    const Vec pivot = m[k][k], inverse = 1 / pivot;
    const int first = Invert ? 0 : k + 1;
    determinant *= pivot < 0 ? splat(Limits::quiet_NaN()) : pivot;
    m[k][k] = splat(1);
    std::array<Vec, size> row;
    LQFLOW_UNROLL
    for (int j = first; j < size; j++) row[j] = m[k][j] * inverse;
#pragma GCC unroll 1
    for (int i = first; i < size; i++) {
      const Vec factor = m[i][k];
      if (Invert) m[i][k] = Vec{};
      LQFLOW_UNROLL
      for (int j = first; j < size; j++) m[i][j] -= factor * row[j];
    }
    if constexpr (Invert) {
      LQFLOW_UNROLL
      for (int j = 0; j < size; j++) m[k][j] = row[j];
    }
  }
  return log(determinant);
}

// (tr (DᵀD)⁸)^(1/16), or infinity where X is beyond the series.
template <class Vector, class M> Vec lipschitz_bound(const Vector& x, const M& d) {
  M fourth, eighth;
  multiply<LEFT_DAGGER, 1>(eighth, d, d);
  multiply<PLAIN, 1>(fourth, eighth, eighth);
  multiply<PLAIN, 1>(eighth, fourth, fourth);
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
    for_blocks(
        call, in.links, g * g * g / 16.0, [] { return Psi<decltype(size)::value>(); },
        [&](auto& psi, Block block) {
          const auto x = get_vector<g>(in.x, block);
          Operator<g> d;
          in.d.get(d, block);
          psi.form(x);
          Operator<g> j;
          multiply(j, psi.psi, d);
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
    for_blocks(
        call, in.links, g * g * g / 6.0, [] { return Psi<decltype(size)::value>(); },
        [&](auto& psi, Block block) {
          Operator<g> d;
          in.d.get(d, block);
          psi.form(get_vector<g>(in.x, block));
          Operator<g> j;
          multiply(j, psi.psi, d);
          add_diagonal(j, splat(1));
          eliminate<true>(j);
          const Vec factor = cotangent.get(0, block);
          Operator<g> of_j;
          fill(of_j, [&](int a, int b) { return factor * j[b][a]; });
          multiply<LEFT_DAGGER>(j, psi.psi, of_j);
          by_d.set(j, block);
          multiply<RIGHT_DAGGER>(j, of_j, d);
          const auto of_x = psi.pull(j);
          for (int a = 0; a < g; a++) by_x.set(a, block, of_x[a]);
        });
  });
}

}  // namespace lqflow
