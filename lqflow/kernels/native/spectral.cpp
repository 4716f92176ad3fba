// The spectral map W -> W' of the loop W = U R, which moves the link as U -> W' W† U.
// transform.py explains the formulae.
#include "cell.hpp"
#include "eigenvectors.hpp"

namespace lqflow {
namespace {

constexpr Real SMALLEST_GAP = 8 * Limits::epsilon();

// The plan and the inputs of both kernels.
struct SpectralInputs {
  Call& call;
  int n = call.number(2, 3);
  Index count = call.number(1);
  int bins = call.number(1, 1000);
  bool cartesian = call.number(0, n - 2) == 1, inverse = call.flag();
  Index rows = Index{3 * bins + 1} * ((n - 1) * (n - 1) + (cartesian ? 1 : 0));
  Matrices links{call.input(), Layout::STACKED, n, 1, count};
  Matrices rests{call.input(), Layout::STACKED, n, 1, count};
  Reals coefficients{call.input(), rows, count, true};
};

// The eigenvectors as columns in the order of the canonical cell, and the gaps between the phases.
template <int N> struct Spectrum {
  Matrix<N> link, rest, loop, basis;
  std::array<Vec, N> gaps;

  Spectrum(const SpectralInputs& in, Block block) {
    in.links.get(link, block);
    in.rests.get(rest, block);
    multiply(loop, link, rest);
    const Matrix<N> vectors = eigenvectors(loop), images = product(loop, vectors);
    std::array<Vec, N> found, phases{};
    Vec total{};
    for (int k = 0; k < N; k++) {
      Complex eigenvalue{};
      for (int i = 0; i < N; i++) add_product<true>(eigenvalue, vectors(i, k), images(i, k));
      total += found[k] = atan2(eigenvalue.im, eigenvalue.re);
    }
    basis = vectors;
    phases = found;  // which stand if they are NaN
    for (int k = 0; k < N; k++) {
      Vec rank = -nearest(total / (2 * PI));
      for (int j = 0; j < N; j++) {
        rank += (j < k ? found[j] >= found[k] : found[j] > found[k]) ? splat(1) : Vec{};
      }
      const Vec turns = rank < 0 ? splat(-1) : rank >= Real{N} ? splat(1) : Vec{};
      for (int place = 0; place < N; place++) {
        const Mask here = rank - Real{N} * turns == static_cast<Real>(place);
        phases[place] = here ? found[k] + 2 * PI * turns : phases[place];
        for (int i = 0; i < N; i++) basis(i, place) = select(here, vectors(i, k), basis(i, place));
      }
    }
    for (int k = 0; k < N; k++) {
      const Vec gap = ((k == 0 ? phases[N - 1] + 2 * PI : phases[k - 1]) - phases[k]) / (2 * PI);
      gaps[k] = gap < SMALLEST_GAP ? Vec{} : gap;
    }
  }

  // V diag(z) V†
  [[nodiscard]] Matrix<N> with_eigenvalues(const std::array<Complex, N>& z) const {
    Matrix<N> scaled;
    scaled.fill([&](int k) { return basis[k] * z[k % N]; });
    return product<RIGHT_DAGGER>(scaled, basis);
  }
};

template <class T, int N> struct Motion {
  std::array<T, N> shifts;
  T log_det;
  std::array<std::array<Vec, N>, N> ratios, together;  // the latter is 1 or 0

  Motion(const std::array<T, N>& gaps, Splines<T>& splines, bool cartesian) {
    const CellMap<T, N> map = map_cell(gaps, splines, cartesian);
    T mean{};
    shifts[0] = T{};
    for (int k = 1; k < N; k++) {
      shifts[k] = shifts[k - 1] - (map.factors[k] - 1) * gaps[k] * (2 * PI);
      mean = mean + shifts[k] * (Real{1} / N);
    }
    for (T& shift : shifts) shift = shift - mean;

    // The gaps from `first` up to `last`, cyclically, as their length and their mean factor.
    const auto arc = [&](int first, int last) {
      const int a = std::min(first % N, last % N), b = std::max(first % N, last % N);
      if (a == b) return std::pair{gaps[a], map.factors[a]};
      const T length = gaps[a] + gaps[b];
      const T& factor = map.factors[b];
      return std::pair{length, factor + (map.factors[a] - factor) * fraction(gaps[a], length)};
    };
    T sines = splat(1);
    for (int i = 0; i < N; i++) {
      ratios[i][i] = together[i][i] = splat(1);
      for (int j = i + 1; j < N; j++) {
        const auto [inner, by_inner] = arc(i + 1, j);
        const auto [outer, by_outer] = arc(j + 1, i + N);
        const Mask shorter = value(inner) < value(outer);
        const T angle = select(shorter, inner, outer) * PI;
        const T factor = select(shorter, by_inner, by_outer);
        const T ratio = factor * sinc(factor * angle) / sinc(angle);
        sines = sines * ratio;
        ratios[i][j] = ratios[j][i] = value(ratio);
        together[i][j] = together[j][i] = value(angle) == 0 ? splat(1) : Vec{};
      }
    }
    log_det = log(map.determinant) + log(sines) * 2;
  }
};

template <int N> class Pullback {
 public:
  explicit Pullback(const SpectralInputs& in)
      : in_(in), splines_(in.coefficients, in.bins, in.cartesian, in.inverse) {}

  // Turns `gradient`, of the moved link, into that of the link, and returns that of the rest.
  Matrix<N> pull(Block block, Matrix<N>& gradient, Vec of_log_det, RealsGradient& by_coefficient) {
    const Spectrum<N> s(in_, block);
    tape_.clear();
    splines_.move_to(block, &tape_);
    std::array<Traced, N> gaps;
    for (int k = 0; k < N; k++) gaps[k] = tape_.input(s.gaps[k]);
    const Motion<Traced, N> motion(gaps, splines_, in_.cartesian);

    std::array<Complex, N> half, full;
    for (int i = 0; i < N; i++) {
      half[i] = phase_factor(motion.shifts[i].value / 2);
      full[i] = half[i] * half[i];
    }
    // First the gradient of the turn in the eigenbasis, and then that of ω = dW W† there.
    const Matrix<N> of_turn = product<RIGHT_DAGGER>(gradient, s.link);
    Matrix<N> omega = product<LEFT_DAGGER>(s.basis, product(of_turn, s.basis));
    std::array<Vec, N> of_splitting, of_phases, members{};
    for (int i = 0; i < N; i++) {
      const Vec along = inner(times_i(full[i]), omega(i, i));
      Vec stretch{};
      for (int j = 0; j < N; j++) {
        members[i] += motion.together[i][j];
        stretch += motion.together[i][j] * (motion.ratios[i][j] - 1);
        omega(i, j) = omega(i, j) * conj(half[i] * half[j] * motion.ratios[i][j] - full[i]);
      }
      tape_.gradient(motion.shifts[i]) += along;
      of_splitting[i] = along * stretch / at_least(members[i] - 1, 1);
    }
    tape_.gradient(motion.log_det) += of_log_det;
    splines_.pull(N - 1, by_coefficient);

    const auto of_gap = [&](int k) { return s.gaps[k] == 0 ? Vec{} : tape_.gradient(gaps[k]); };
    for (int i = 0; i < N; i++) of_phases[i] = (of_gap((i + 1) % N) - of_gap(i)) / (2 * PI);
    for (int i = 0; i < N; i++) {
      omega(i, i) = {Vec{}, of_splitting[i]};
      for (int j = 0; j < N; j++) {
        omega(i, i).im += motion.together[i][j] * (of_phases[j] - of_splitting[j]) / members[j];
      }
    }
    const Matrix<N> of_loop =
        product(product<RIGHT_DAGGER>(product(s.basis, omega), s.basis), s.loop);
    gradient = product<LEFT_DAGGER>(s.with_eigenvalues(full), gradient);
    multiply<RIGHT_DAGGER | ADD>(gradient, of_loop, s.rest);
    return product<LEFT_DAGGER>(s.link, of_loop);
  }

 private:
  const SpectralInputs& in_;
  Splines<Traced> splines_;
  Tape tape_;
};

}  // namespace

// links, the rests of their loops, coefficients -> the moved links, log det
void spectral(Call& call) {
  const SpectralInputs in{call};
  const Matrices moved(call.output(), Layout::STACKED, in.n, 1, in.count);
  const Reals log_det(call.output(), 1, in.count);
  with_tuned_size(in.n, [&](auto size) {
    constexpr int n = size;
    const auto make = [&] {
      return Splines<Vec>(in.coefficients, in.bins, in.cartesian, in.inverse);
    };
    for_blocks(call, in.count, 6 * n * n, make, [&](Splines<Vec>& splines, Block block) {
      const Spectrum<n> spectrum(in, block);
      splines.move_to(block);
      const Motion<Vec, n> motion(spectrum.gaps, splines, in.cartesian);
      std::array<Complex, n> turns;
      for (int k = 0; k < n; k++) turns[k] = phase_factor(motion.shifts[k]);
      moved.set(product(spectrum.with_eigenvalues(turns), spectrum.link), block);
      log_det.set(0, block, motion.log_det);
    });
  });
}

// links, rests, coefficients, the cotangents of both outputs -> those of the first three
void spectral_pullback(Call& call) {
  const SpectralInputs in{call};
  const Matrices of_moved(call.input(), Layout::STACKED, in.n, 1, in.count);
  const Reals of_log_det(call.input(), 1, in.count);
  const Matrices by_link(call.output(), Layout::STACKED, in.n, 1, in.count);
  const Matrices by_rest(call.output(), Layout::STACKED, in.n, 1, in.count);
  RealsGradient by_coefficient(call.output(), in.rows, in.count);
  with_tuned_size(in.n, [&](auto size) {
    const auto make = [&] { return Pullback<size>(in); };
    for_blocks(call, in.count, 12 * size * size, make, [&](auto& pullback, Block block) {
      Matrix<size> gradient;
      of_moved.get_gradient(gradient, block);
      auto of_rest = pullback.pull(block, gradient, of_log_det.get(0, block), by_coefficient);
      by_link.set_gradient(gradient, block);
      by_rest.set_gradient(of_rest, block);
    });
  });
  by_coefficient.finish();
}

}  // namespace lqflow
