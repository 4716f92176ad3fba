// Reverse-mode derivatives of scalar code. Write it once for a type T, and run it on `Vec` for its
// value or on `Traced` for its gradient.
#pragma once

#include "elementary.hpp"

namespace lqflow {

class Tape;

// A default one is the constant 0.
struct Traced {
  Vec value{};
  Tape* tape = nullptr;
  int node = 0;

  // As in `Complex`, copies are spelled out.
  Traced() = default;
  LQFLOW_INLINE Traced(const Traced& x) : value(x.value), tape(x.tape), node(x.node) {}
  LQFLOW_INLINE Traced& operator=(const Traced& x) {
    value = x.value, tape = x.tape, node = x.node;
    return *this;
  }
  ~Traced() = default;
  Traced(Vec constant) : value(constant) {}  // NOLINT(google-explicit-constructor)
  Traced(Vec v, Tape* t, int n) : value(v), tape(t), node(n) {}
};

class Tape {
 public:
  void clear() { size_ = 1; }

  Traced input(Vec v) { return record(v, 0, Vec{}, 0, Vec{}); }

  LQFLOW_INLINE Traced record(Vec v, int a, Vec by_a, int b, Vec by_b) {
    if (size_ == capacity_) grow();
    Node& node = nodes_[size_];
    node.by_a = by_a, node.by_b = by_b, node.gradient = Vec{}, node.a = a, node.b = b;
    return {v, this, size_++};
  }

  Vec& gradient(const Traced& x) { return nodes_[x.node].gradient; }

  // Passes on the gradients of the nodes from `first` on, and forgets how they were made.
  void run_back_to(int first) {
    // Each node's links are read a step early, or they would wait for the stores before them.
    Node *nodes = nodes_.data(), *node = nodes + size_ - 1;
    for (int a = node->a, b = node->b; node >= nodes + first; node--) {
      Vec &of_a = nodes[a].gradient, &of_b = nodes[b].gradient;
      const bool binary = b != 0;
      a = node[-1].a, b = node[-1].b;
      const Vec gradient = node->gradient, by_a = node->by_a, by_b = node->by_b;
      of_a += gradient * by_a;
      if (binary) of_b += gradient * by_b;
    }
    size_ = std::min(size_, first);
  }

 private:
  struct Node {
    Vec by_a, by_b, gradient;
    int a, b;
  };

  LQFLOW_OUTLINE void grow() { nodes_.resize(capacity_ *= 2); }

  int size_ = 1, capacity_ = 64;
  std::vector<Node> nodes_ = std::vector<Node>(64);  // node 0 takes the gradients of constants
};

// The result v of an operation, given its derivatives.
LQFLOW_INLINE Traced derived(Vec v, const Traced& a, Vec by_a, const Traced& b = {},
                             Vec by_b = Vec{}) {
  Tape* tape = a.tape != nullptr ? a.tape : b.tape;
  return tape != nullptr ? tape->record(v, a.node, by_a, b.node, by_b) : Traced(v);
}

LQFLOW_INLINE Vec derived(Vec v, Vec /*a*/, Vec /*by_a*/) { return v; }

LQFLOW_INLINE Vec value(const Traced& x) { return x.value; }

LQFLOW_INLINE Traced operator+(const Traced& a, const Traced& b) {
  return derived(a.value + b.value, a, splat(1), b, splat(1));
}
LQFLOW_INLINE Traced operator-(const Traced& a, const Traced& b) {
  return derived(a.value - b.value, a, splat(1), b, splat(-1));
}
LQFLOW_INLINE Traced operator*(const Traced& a, const Traced& b) {
  return derived(a.value * b.value, a, b.value, b, a.value);
}
LQFLOW_INLINE Traced operator/(const Traced& a, const Traced& b) {
  const Vec ratio = a.value / b.value, inverse = 1 / b.value;
  return derived(ratio, a, inverse, b, -ratio * inverse);
}
// Adding a constant changes no derivative, and needs no node.
LQFLOW_INLINE Traced operator+(const Traced& a, Real b) { return {a.value + b, a.tape, a.node}; }
LQFLOW_INLINE Traced operator-(const Traced& a, Real b) { return a + -b; }
LQFLOW_INLINE Traced operator-(Real a, const Traced& b) {
  return derived(a - b.value, b, splat(-1));
}
LQFLOW_INLINE Traced operator*(const Traced& a, Real b) {
  return derived(a.value * b, a, splat(b));
}
LQFLOW_INLINE Traced operator/(Real a, const Traced& b) { return Traced(splat(a)) / b; }

LQFLOW_INLINE Traced select(Mask mask, const Traced& yes, const Traced& no) {
  const Vec one = mask ? splat(1) : Vec{};
  return derived(mask ? yes.value : no.value, yes, one, no, 1 - one);
}
LQFLOW_INLINE Traced log(const Traced& x) { return derived(log(x.value), x, 1 / x.value); }
LQFLOW_INLINE Traced sqrt(const Traced& x) {
  const Vec root = sqrt(x.value);
  return derived(root, x, Real{0.5} / root);
}
LQFLOW_INLINE Traced exp(const Traced& x) {
  const Vec result = exp(x.value);
  return derived(result, x, result);
}

}  // namespace lqflow
