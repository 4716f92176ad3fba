// A quadratic polynomial W in the loops L_i = S_i U† of one link: the coordinates x of its part in
// the algebra, and their derivative D_ab = ∂x_a/∂ω_b under U -> exp(ω) U.
//
// Every loop ends in U†, so δL = -L ω. With o_a(M) = tr(T_a† M), that gives δ tr L = o_b(L) ω_b and
//   δW = -W ω - Σ c L_i ω L_j + the change of the traces.
#include <optional>

#include "operands.hpp"

namespace lqflow {
namespace {

// W = L_0 + Σ c L_i f, where f is L_j, tr L_j or its conjugate.
enum class Factor : std::uint8_t { LOOP, TRACE, CONJUGATE_TRACE };

struct Term {
  Factor factor;
  int i, j;

  [[nodiscard]] Complex of_trace(Complex z) const { return factor == Factor::TRACE ? z : conj(z); }
};

std::vector<Term> take_terms(Call& call, int loops) {
  std::vector<Term> terms(call.length());
  for (Term& term : terms) {
    term.factor = static_cast<Factor>(call.number(0, 2));
    term.i = call.number(0, loops - 1);
    term.j = call.number(0, loops - 1);
  }
  return terms;
}

// A further term c L_i f or i c L_i f, where f is one part of tr L_j, or 1 if `from` is null.
struct Part {
  Vec Complex::*to, Complex::*from;
  int i, j;
};

std::vector<Part> take_parts(Call& call, int loops) {
  constexpr std::array<Vec Complex::*, 3> members = {&Complex::re, &Complex::im, nullptr};
  std::vector<Part> parts(call.length());
  for (Part& part : parts) {
    part.to = members[call.number(0, 1)];
    part.from = members[call.number(0, 2)];
    part.i = call.number(0, loops - 1);
    part.j = call.number(0, loops - 1);
  }
  return parts;
}

// The plan and the inputs of both kernels. With parts, W lacks the lone L_0.
struct PolynomialInputs {
  Call& call;
  int n = call.number(2, LARGEST_OPERATOR_N);
  Index count = call.number(1), g = generator_count(n);
  int loops = call.number(1, 1 << 16);
  std::vector<Term> terms = take_terms(call, loops);
  std::vector<Part> parts = take_parts(call, loops);
  Index weight_count = static_cast<Index>(terms.size() + parts.size());
  bool with_derivative = call.flag();
  Matrices links{call.input(), Layout::STACKED, n, 1, count};
  Matrices paths{call.input(), Layout::STACKED, n, loops, count};
  Reals weights{call.input(), weight_count, count, true};

  [[nodiscard]] double products(double for_each_loop) const {
    return for_each_loop * loops * n * n * n / 27;
  }
};

template <int N> class Polynomial {
 public:
  static constexpr int G = generators_for(N);
  using Overlaps = PerGenerator<Complex, N>;

  Matrix<N> w;

  explicit Polynomial(const PolynomialInputs& in)
      : w(in.n),
        in_(in),
        u_(in.n),
        spare_(in.n),
        d_(generator_count(in.n)),
        loops_(in.loops, Loop(in.n)),
        by_generator_(d_.size(), zero_matrix<N>(in.n)),
        weights_(in.weight_count),
        of_weights_(weights_) {
    for_terms([&](const Term& term, Loop& a, Loop& b, int t) {
      (term.factor == Factor::LOOP ? products_ : a.traces).push_back(t);
      if (term.factor != Factor::LOOP) a.traced = b.traced = true;
    });
    for_parts([](const Part& /*part*/, Loop& a, Loop& b, int /*t*/) {
      a.has_parts = a.traced = b.traced = true;
    });
  }

  // Only `pull` needs the paths again, and they would crowd the cache.
  void form(Block block, bool keep_paths) {
    in_.links.get(u_, block);
    for (int k = 0; k < in_.loops; k++) {
      Loop& loop = loops_[k];
      Matrix<N>& path = keep_paths ? loop.path : w;
      in_.paths.get(path, block, k);
      multiply<RIGHT_DAGGER>(loop.value, path, u_);
      loop.trace = trace(loop.value);
      loop.factor = Complex{};
    }
    w = loops_[0].value;
    if (!in_.parts.empty()) w.clear();
    for_parts([&](const Part& part, Loop& a, const Loop& b, int t) {
      const Vec c = weights_[t] = in_.weights.get(t, block);
      a.factor.*part.to += part.from ? c * b.trace.*part.from : c;
    });
    for_terms([&](const Term& term, Loop& a, Loop& b, int t) {
      const Vec c = weights_[t] = in_.weights.get(t, block);
      if (term.factor != Factor::LOOP) return a.factor += term.of_trace(b.trace) * c;
      multiply(spare_, a.value, b.value);
      w.add(spare_, c);
    });
    for (const Loop& loop : loops_) {
      if (loop.traced) w.add(loop.value, loop.factor);
    }
  }

  void set_derivative(const Operators& out, Block block) {
    set_sandwiches(d_);
    add_trace_slopes(d_);
    out.set(d_, block);
  }

  // After `form`: from the gradients of W and of any D to those of the inputs.
  void pull(Matrix<N>& of_w, const std::optional<Operators>& of_d, Block block,
            const Matrices& by_link, const Matrices& by_path, RealsGradient& by_weight) {
    const int n = w.size();
    for (Loop& loop : loops_) loop.gradient.clear();
    std::fill(of_weights_.begin(), of_weights_.end(), Vec{});
    if (of_d) pull_derivative(of_w, *of_d, block);

    if (in_.parts.empty()) loops_[0].gradient.add(of_w);
    for (Loop& loop : loops_) {
      if (!loop.traced) continue;
      loop.gradient.add(of_w, conj(loop.factor));
      loop.of_factor = Complex{};
      LQFLOW_UNROLL
      for (int k = 0; k < n * n; k++) add_product<true>(loop.of_factor, loop.value[k], of_w[k]);
    }
    for_terms([&](const Term& term, Loop& a, Loop& b, int t) {
      const Vec c = weights_[t];
      if (term.factor == Factor::LOOP) {
        const Matrix<N> left = product<RIGHT_DAGGER>(of_w, b.value);
        a.gradient.add(left, c);
        b.gradient.add(product<LEFT_DAGGER>(a.value, of_w), c);
        by_weight.set(t, block, of_weights_[t] + inner(left, a.value));
      } else {
        b.gradient.add_diagonal(term.of_trace(a.of_factor) * c);
        by_weight.set(t, block, of_weights_[t] + inner(a.of_factor, term.of_trace(b.trace)));
      }
    });

    for_parts([&](const Part& part, const Loop& a, Loop& b, int t) {
      const Vec gradient = a.of_factor.*part.to;
      if (!part.from) return by_weight.set(t, block, gradient);
      for (int k = 0; k < n; k++) b.gradient(k, k).*part.from += gradient * weights_[t];
      by_weight.set(t, block, of_weights_[t] + gradient * b.trace.*part.from);
    });

    Matrix<N> of_link = zero_matrix<N>(n), of_path(n);
    for (int k = 0; k < in_.loops; k++) {
      multiply(of_path, loops_[k].gradient, u_);
      by_path.set_gradient(of_path, block, k);
      multiply<LEFT_DAGGER | ADD>(of_link, loops_[k].gradient, loops_[k].path);
    }
    by_link.set_gradient(of_link, block);
  }

 private:
  struct Loop {
    Matrix<N> path, value, gradient;
    Complex trace, factor, of_factor;  // `factor` sums the traces that multiply this loop
    Overlaps overlaps, part_slopes, of_overlaps, of_slopes;
    std::vector<int> traces;  // the numbers of the terms in `factor`
    bool traced = false, has_parts = false;

    explicit Loop(int n)
        : path(zero_matrix<N>(n)),
          value(path),
          gradient(path),
          trace(),
          factor(),
          of_factor(),
          overlaps(lqflow::overlaps(path)),
          part_slopes(overlaps),
          of_overlaps(overlaps),
          of_slopes(overlaps) {}
  };

  template <class Work> LQFLOW_INLINE void for_terms(Work work) {
    int t = 0;
    for (const Term& term : in_.terms) work(term, loops_[term.i], loops_[term.j], t++);
  }

  template <class Work> LQFLOW_INLINE void for_parts(Work work) {
    int t = static_cast<int>(in_.terms.size());
    for (const Part& part : in_.parts) work(part, loops_[part.i], loops_[part.j], t++);
  }

  // Column b is the part of -W T_b - Σ c L_i T_b L_j in the algebra.
  LQFLOW_OUTLINE void set_sandwiches(Operator<G>& d) {
    const int n = w.size(), g = d_.size();
    // sandwich[a](j, k) = o_a(W E_jk + Σ c L_i E_jk L_j), for the matrices E_jk with a single 1.
    Matrix<N>* sandwich = by_generator_.data();
    Matrix<N> outer(n);
    Overlaps z(g);
    LQFLOW_UNROLL_N
    for (int k = 0; k < n; k++) {
      for (int j = 0; j < n; j++) {
        outer.clear();
        LQFLOW_UNROLL_N
        for (int i = 0; i < n; i++) outer(i, k) = w(i, j);
        for (const int t : products_) {
          const Matrix<N>&a = loops_[in_.terms[t].i].value, &b = loops_[in_.terms[t].j].value;
          LQFLOW_UNROLL_N
          for (int i = 0; i < n; i++) {
            const Complex left = a(i, j) * weights_[t];
            LQFLOW_UNROLL_N
            for (int l = 0; l < n; l++) add_product(outer(i, l), left, b(k, l));
          }
        }
        find_overlaps(z, outer);
        LQFLOW_UNROLL
        for (int a = 0; a < g; a++) sandwich[a](j, k) = -conj(z[a]);
      }
    }
    for (int a = 0; a < g; a++) {
      find_overlaps(z, sandwich[a]);
      LQFLOW_UNROLL
      for (int b = 0; b < g; b++) d[a][b] = z[b].re;
    }
  }

  // Each traced loop adds Re(overlaps ⊗ slopes). Its slopes stay in registers meanwhile.
  LQFLOW_OUTLINE void add_trace_slopes(Operator<G>& d) {
    const int g = d_.size();
    form_overlaps();
    for (const Loop& loop : loops_) {
      if (loop.traces.empty() && !loop.has_parts) continue;
      const Overlaps slopes = slopes_of(loop);
      LQFLOW_UNROLL
      for (int a = 0; a < g; a++) {
        const Complex own = loop.overlaps[a];
        LQFLOW_UNROLL
        for (int b = 0; b < g; b++)
          d[a][b] = d[a][b] + own.re * slopes[b].re - own.im * slopes[b].im;
      }
    }
  }

  void form_overlaps() {
    const int g = d_.size();
    for (Loop& loop : loops_) {
      if (!loop.traced) continue;
      find_overlaps(loop.overlaps, loop.value);
      if (loop.has_parts) std::fill_n(&loop.part_slopes[0], g, Complex{});
    }
    for_parts([&](const Part& part, Loop& a, const Loop& b, int t) {
      if (!part.from) return;
      const Vec c = weights_[t];
      LQFLOW_UNROLL
      for (int k = 0; k < g; k++) a.part_slopes[k].*part.to += c * b.overlaps[k].*part.from;
    });
  }

  // The derivative of the loop's `factor`.
  [[nodiscard]] LQFLOW_INLINE Overlaps slopes_of(const Loop& loop) const {
    const int g = d_.size();
    Overlaps slopes(g);
    LQFLOW_UNROLL
    for (int k = 0; k < g; k++) slopes[k] = loop.has_parts ? loop.part_slopes[k] : Complex{};
    for (const int t : loop.traces) {
      const Term& term = in_.terms[t];
      const Overlaps& z = loops_[term.j].overlaps;
      const Vec c = weights_[t], signed_c = term.factor == Factor::TRACE ? c : -c;
      LQFLOW_UNROLL
      for (int k = 0; k < g; k++) slopes[k] += {z[k].re * c, z[k].im * signed_c};
    }
    return slopes;
  }

  void pull_derivative(Matrix<N>& of_w, const Operators& cotangent, Block block) {
    const int n = w.size(), g = d_.size();
    Operator<G>& of_d = d_;
    cotangent.get(of_d, block);
    Matrix<N>* rows = by_generator_.data();
    Matrix<N> of_outer(n);
    for (int a = 0; a < g; a++) {
      expand(rows[a], [&](int b) { return Complex{-of_d[a][b], Vec{}}; });
    }
    for (int jk = 0; jk < n * n; jk++) {
      const int j = jk / n, k = jk % n;
      expand(of_outer, [&](int a) { return conj(rows[a][jk]); });
      for (int i = 0; i < n; i++) of_w(i, j) += of_outer(i, k);
      for_terms([&](const Term& term, Loop& a, Loop& b, int t) {
        if (term.factor != Factor::LOOP) return;
        LQFLOW_UNROLL
        for (int i = 0; i < n; i++) {
          Complex left{};
          const Complex scaled = a.value(i, j) * weights_[t];
          LQFLOW_UNROLL
          for (int l = 0; l < n; l++) {
            add_product<false, true>(left, of_outer(i, l), b.value(k, l));
            add_product<true>(b.gradient(k, l), scaled, of_outer(i, l));
          }
          a.gradient(i, j) += left * weights_[t];
          of_weights_[t] += inner(left, a.value(i, j));
        }
      });
    }

    form_overlaps();
    for (Loop& loop : loops_) {
      if (!loop.traced) continue;
      const Overlaps slopes = slopes_of(loop);
      for (int a = 0; a < g; a++) {
        Complex row{}, column{};
        LQFLOW_UNROLL
        for (int b = 0; b < g; b++) {
          row += slopes[b] * of_d[a][b];
          column += loop.overlaps[b] * of_d[b][a];
        }
        loop.of_overlaps[a] = conj(row);
        loop.of_slopes[a] = conj(column);
      }
    }
    for_terms([&](const Term& term, const Loop& a, Loop& b, int t) {
      if (term.factor == Factor::LOOP) return;
      LQFLOW_UNROLL
      for (int k = 0; k < g; k++) {
        const Complex gradient = term.of_trace(a.of_slopes[k]);
        b.of_overlaps[k] += gradient * weights_[t];
        of_weights_[t] += inner(gradient, b.overlaps[k]);
      }
    });
    for_parts([&](const Part& part, const Loop& a, Loop& b, int t) {
      if (!part.from) return;
      const Vec c = weights_[t];
      Vec total{};
      LQFLOW_UNROLL
      for (int k = 0; k < g; k++) {
        const Vec gradient = a.of_slopes[k].*part.to;
        b.of_overlaps[k].*part.from += gradient * c;
        total += gradient * b.overlaps[k].*part.from;
      }
      of_weights_[t] = total;
    });
    for (Loop& loop : loops_) {
      if (!loop.traced) continue;
      expand(of_outer, [&](int a) { return loop.of_overlaps[a]; });
      loop.gradient.add(of_outer);
    }
  }

  const PolynomialInputs& in_;
  Matrix<N> u_, spare_;
  Operator<G> d_;  // D, or its gradient
  std::vector<Loop> loops_;
  std::vector<Matrix<N>> by_generator_;
  std::vector<int> products_;
  std::vector<Vec> weights_, of_weights_;
};

}  // namespace

// links, paths, weights -> x, and if the plan asks for it D
void loop_polynomial(Call& call) {
  const PolynomialInputs in{call};
  const Matrices x(call.output(), Layout::COORDINATES, in.n, 1, in.count);
  std::optional<Operators> d;
  if (in.with_derivative) d.emplace(call.output(), in.g, in.count);
  with_size_from_2(in.n, [&](auto size) {
    const auto make = [&] { return Polynomial<size>(in); };
    for_blocks(call, in.count, in.products(d ? 5 : 2), make, [&](auto& polynomial, Block block) {
      polynomial.form(block, false);
      x.set(polynomial.w, block);
      if (d) polynomial.set_derivative(*d, block);
    });
  });
}

// links, paths, weights, the cotangents of x and of any D -> those of the first three
void loop_polynomial_pullback(Call& call) {
  const PolynomialInputs in{call};
  const Matrices of_x(call.input(), Layout::COORDINATES, in.n, 1, in.count);
  std::optional<Operators> of_d;
  if (in.with_derivative) of_d.emplace(call.input(), in.g, in.count);
  const Matrices by_link(call.output(), Layout::STACKED, in.n, 1, in.count);
  const Matrices by_path(call.output(), Layout::STACKED, in.n, in.loops, in.count);
  RealsGradient by_weight(call.output(), in.weight_count, in.count);
  with_size_from_2(in.n, [&](auto size) {
    const auto make = [&] { return Polynomial<size>(in); };
    for_blocks(call, in.count, in.products(of_d ? 12 : 6), make,
               [&](auto& polynomial, Block block) {
                 Matrix<size> of_w(in.n);
                 polynomial.form(block, true);
                 of_x.get_gradient(of_w, block);
                 polynomial.pull(of_w, of_d, block, by_link, by_path, by_weight);
               });
  });
  by_weight.finish();
}

}  // namespace lqflow
