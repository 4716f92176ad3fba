// Ψ = (exp Z - 1) / Z for Z = -ad X, and its gradient.
#pragma once

#include "algebra.hpp"
#include "operator.hpp"
#include "series.hpp"
#include "tape.hpp"

namespace lqflow {

constexpr Real RADIUS = 5;  // as in series.py

template <int N> using Coordinates = PerGenerator<Vec, N>;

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

  Operator<G> psi;

  explicit Psi(int /*n*/) {
    z_.fill([](int, int) { return Vec{}; });
  }

  void form(const Coordinates<N>& x) {
    for (const Constant& f : constants_) z_[f.a][f.b] = Vec{};
    for (const Constant& f : constants_) z_[f.a][f.b] += f.value * x[f.c];
    multiply<PLAIN, 1>(powers_[0], z_, z_);
    for (int k = 1; k < M; k++) multiply<PLAIN, 1>(powers_[k], powers_[k - 1], powers_[0]);
    LQFLOW_UNROLL_N
    for (int k = 0; k < M; k++) sums_[k] = powers_[k].trace() / 2;
    std::tie(p_, q_) = coefficients(sums_);
    p_of_b_.fill([&](int i, int j) {
      Vec sum{};
      LQFLOW_UNROLL_N
      for (int k = 1; k < M; k++) sum += p_[k] * powers_[k - 1][i][j];
      return sum;
    });
    p_of_b_.add_diagonal(p_[0]);
    multiply<PLAIN, -1>(psi, z_, p_of_b_);
    psi.fill([&](int i, int j) {
      Vec sum = psi[i][j];
      LQFLOW_UNROLL_N
      for (int k = 0; k < M; k++) sum += q_[k] * powers_[k][i][j];
      return sum;
    });
    psi.add_diagonal(splat(1));
  }

  // The gradient of x, given that of Ψ.
  Coordinates<N> pull(const Operator<G>& of_psi) {
    Operator<G> of_p, of_z;
    multiply<LEFT_DAGGER>(of_p, z_, of_psi);
    multiply(of_z, of_psi, p_of_b_);
    tape_.clear();
    Array<Traced, M> traced;
    for (int k = 0; k < M; k++) traced[k] = tape_.input(sums_[k]);
    const auto [traced_p, traced_q] = coefficients(traced);
    for (int k = 0; k < M; k++) {
      tape_.gradient(traced_p[k]) += k == 0 ? of_p.trace() : dot(of_p, powers_[k - 1]);
      tape_.gradient(traced_q[k]) += dot(of_psi, powers_[k]);
    }
    tape_.run_back_to(1);

    std::array<Operator<G>, M> of_powers;
    for (int k = 0; k < M; k++) {
      const Vec by_p = k + 1 < M ? p_[k + 1] : Vec{}, by_q = q_[k];
      of_powers[k].fill([&](int i, int j) { return by_q * of_psi[i][j] + by_p * of_p[i][j]; });
      of_powers[k].add_diagonal(tape_.gradient(traced[k]) / 2);
    }
    for (int k = M - 1; k > 0; k--) {
      multiply<ADD>(of_powers[k - 1], of_powers[k], powers_[0]);
      multiply<ADD>(of_powers[0], powers_[k - 1], of_powers[k]);
    }
    multiply<RIGHT_DAGGER | ADD>(of_z, of_powers[0], z_);
    multiply<LEFT_DAGGER | ADD>(of_z, z_, of_powers[0]);
    Coordinates<N> of_x;
    of_x.fill(Vec{});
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
  Operator<G> z_, p_of_b_;
  std::array<Operator<G>, M> powers_;  // B, B², ...
  Array<Vec, M> sums_, p_, q_;
  Tape tape_;
};

// Gauss and Legendre's rule on [0, 1], with enough nodes for exp(i RADIUS s).
struct Quadrature {
  static constexpr int NODES = DOUBLE ? 10 : 6;
  std::array<double, NODES> nodes{}, weights{};

  Quadrature() {
    for (int q = 0; q < NODES; q++) {
      double x = std::cos(double{PI} * (q + 0.75) / (NODES + 0.5)), slope = 1;
      for (int step = 0; step < 8; step++) {  // of Newton's method
        double value = 1, before = 0;
        for (int k = 1; k <= NODES; k++) {
          before = std::exchange(value, ((2 * k - 1) * x * value - (k - 1) * before) / k);
        }
        slope = NODES * (x * value - before) / (x * x - 1);
        x -= value / slope;
      }
      nodes[q] = (1 + x) / 2;
      weights[q] = 1 / ((1 - x * x) * slope * slope);
    }
  }
};

// For larger N, Ψ ω is the integral of g ω g† over g = exp(-s X) from s = 0 to 1. That takes no
// product of operators: the images of a matrix E_ij with a single 1 are products of two columns.
template <> class Psi<0> {
 public:
  Operator<0> psi;

  explicit Psi(int n)
      : psi(generator_count(n)),
        n_(n),
        powers_(TERMS, zero_matrix<0>(n)),
        columns_(n * n * NODES),
        of_columns_(columns_),
        image_(n),
        z_(generator_count(n)),
        diagonals_(n, Coordinates<0>(generator_count(n))) {
    powers_[0] = unit_matrix<0>(n);
    const Quadrature rule;
    for (int q = 0; q < NODES; q++) {
      double term = std::sqrt(rule.weights[q]);
      for (int k = 0; k < TERMS; term *= -rule.nodes[q] / ++k)
        terms_[k][q] = static_cast<Real>(term);
    }
  }

  void form(const Coordinates<0>& x) {
    expand(powers_[1], [&](int a) { return Complex{x[a], Vec{}}; });
    for (int k = 2; k < TERMS; k++) multiply(powers_[k], powers_[k - 1], powers_[1]);
    for (int entry = 0; entry < n_ * n_; entry++) {
      for (Vec Complex::* part : {&Complex::re, &Complex::im}) {
        std::array<Vec, NODES> sums{};
        for (int k = TERMS - 1; k >= 0; k--) {
          const Vec power = powers_[k][entry].*part;
          LQFLOW_UNROLL_ALL
          for (int q = 0; q < NODES; q++) sums[q] += power * terms_[k][q];
        }
        LQFLOW_UNROLL_ALL
        for (int q = 0; q < NODES; q++) columns_[entry * NODES + q].*part = sums[q];
      }
    }
    const int g = psi.size();
    for_pairs([&](int i, int j, int column) {
      for (int k = 0; k < n_; k++) {
        for (int l = 0; l < n_; l++) {
          const Complex *left = at_nodes(columns_, k, i), *right = at_nodes(columns_, l, j);
          std::array<Complex, 2> sums{};
          LQFLOW_UNROLL_ALL
          for (int q = 0; q < NODES; q++) add_product<false, true>(sums[q % 2], left[q], right[q]);
          image_(k, l) = sums[0] + sums[1];
        }
      }
      find_overlaps(z_, image_);
      for (int a = 0; a < g && j < i; a++) {
        psi[a][column] = z_[a].im * (-2 * ROOT_HALF);
        psi[a][column + 1] = z_[a].re * (2 * ROOT_HALF);
      }
      for (int a = 0; a < g && j == i; a++) {
        // `diagonals_` has the sums of the images of E_00 to E_ii.
        const Vec own = -z_[a].im, before = i > 0 ? diagonals_[i - 1][a] : Vec{};
        if (i > 0) psi[a][column] = (before - own * static_cast<Real>(i)) * diagonal_norm(i);
        diagonals_[i][a] = before + own;
      }
    });
  }

  // The gradient of x, given that of Ψ.
  Coordinates<0> pull(const Operator<0>& of_psi) {
    const int g = psi.size();
    for (Coordinates<0>& each : diagonals_) std::fill(each.begin(), each.end(), Vec{});
    for (int i = 1; i < n_; i++) {
      for (int j = 0; j <= i; j++) {
        const Real factor = diagonal_norm(i) * static_cast<Real>(j < i ? 1 : -i);
        for (int a = 0; a < g; a++) diagonals_[j][a] += of_psi[a][(i + 1) * (i + 1) - 2] * factor;
      }
    }
    std::fill(of_columns_.begin(), of_columns_.end(), Complex{});
    for_pairs([&](int i, int j, int column) {
      for (int a = 0; a < g; a++) {
        z_[a] = j == i ? Complex{Vec{}, -diagonals_[i][a]}
                       : Complex{of_psi[a][column + 1], -of_psi[a][column]} * (2 * ROOT_HALF);
      }
      expand(image_, [&](int a) { return z_[a]; });
      add_image<false>(i, j);
      add_image<true>(j, i);
    });

    // By Horner's rule, `total` is the gradient of the power k with all that it leads to.
    Matrix<0> of_x = zero_matrix<0>(n_), total = zero_matrix<0>(n_), next(n_);
    for (int k = TERMS - 1; k > 0; k--) {
      multiply<RIGHT_DAGGER>(next, total, powers_[1]);
      total.fill([&](int entry) {
        Complex sum = next[entry];
        LQFLOW_UNROLL_ALL
        for (int q = 0; q < NODES; q++) sum += of_columns_[entry * NODES + q] * terms_[k][q];
        return sum;
      });
      multiply<LEFT_DAGGER | ADD>(of_x, powers_[k - 1], total);
    }
    find_overlaps(z_, of_x);
    Coordinates<0> found(g);
    for (int a = 0; a < g; a++) found[a] = z_[a].re;
    return found;
  }

 private:
  static constexpr int NODES = Quadrature::NODES;
  static constexpr int TERMS = DOUBLE ? 31 : 20;  // no eigenvalue of X exceeds RADIUS / √2

  // Calls work(i, j, the first generator that holds E_ij) for j ≤ i.
  template <class Work> void for_pairs(Work work) const {
    for (int i = 0; i < n_; i++) {
      for (int j = 0; j <= i; j++) work(i, j, i * i - 1 + 2 * j);
    }
  }

  Complex* at_nodes(std::vector<Complex>& matrices, int i, int j) const {
    return &matrices[(i * n_ + j) * NODES];
  }

  // Adds `image_`, or its adjoint, times one column of each g to the gradient of another column.
  template <bool Adjoint> void add_image(int to, int from) {
    constexpr int width = NODES / 2;
    for (int k = 0; k < n_; k++) {
      for (int first = 0; first < NODES; first += width) {
        Complex* gradient = at_nodes(of_columns_, k, to) + first;
        std::array<Complex, width> sums;
        LQFLOW_UNROLL
        for (int q = 0; q < width; q++) sums[q] = gradient[q];
        for (int l = 0; l < n_; l++) {
          const Complex factor = Adjoint ? image_(l, k) : image_(k, l);
          const Complex* column = at_nodes(columns_, l, from) + first;
          LQFLOW_UNROLL
          for (int q = 0; q < width; q++) add_product<Adjoint>(sums[q], factor, column[q]);
        }
        LQFLOW_UNROLL
        for (int q = 0; q < width; q++) gradient[q] = sums[q];
      }
    }
  }

  int n_;
  std::array<std::array<Real, NODES>, TERMS> terms_{};  // of g times the root of its weight
  std::vector<Matrix<0>> powers_;
  std::vector<Complex> columns_, of_columns_;
  Matrix<0> image_;
  PerGenerator<Complex, 0> z_;
  std::vector<Coordinates<0>> diagonals_;
};

}  // namespace lqflow
