// An activation applied to a whole layer: its values, and its changes about the units' centres.
#pragma once

#include "unit_changes.h"

namespace RG_TARGET {

// The loops over a layer's units. `Maker` has the function `at` that makes a `Unit`.
template <template <class> class Unit, template <class> class Maker = Unit>
struct Units {
  template <class T>
  static void centre(const rg::Function& f, const T* x, size_t count, const Matrix<T>& constants,
                     T* values) {
    for (size_t j = 0; j < count; j += kWidth<T>) {
      const auto [unit, value] = Maker<Vector<T>>::at(f, load(x + j));
      Vector<T> fields[sizeof unit / RG_BYTES];
      static_assert(sizeof fields <= kConstants * RG_BYTES);
      std::memcpy(fields, &unit, sizeof unit);
      for (size_t n = 0; n < sizeof unit / RG_BYTES; ++n) store(constants[n] + j, fields[n]);
      store(values + j, value);
    }
  }

  // Turns a row of inputs for each unit into the values there. One that is not finite gives NaN.
  template <class T>
  static void values(const rg::Function& f, const Matrix<T>& x, size_t count, size_t columns) {
    constexpr bool hinged =
        std::is_same_v<Unit<T>, OnePiece<T>> || std::is_same_v<Unit<T>, TwoPieces<T>>;
    // For a piecewise-linear function f(x) is its change from 0, so we work out the constants at 0
    // once.
    const auto at_zero = Maker<Vector<T>>::at(f, Vector<T>{}).unit;
    for (size_t j = 0; j < count; ++j) {
      T* const row = x[j];
      if constexpr (hinged) {
        for (size_t n = 0; n < columns; n += kWidth<T>) {
          const Vector<T> input = load(row + n);
          store(row + n, at_zero.value_from_zero(input) + T(0) * input);
        }
      } else {
        each_few<T, kChains>(columns, [&](auto places) RG_INLINE {
          const auto input = load(row, places);
          store(row, places,
                Maker<Interleaved<Vector<T>, kChains>>::at(f, input).value + T(0) * input);
        });
      }
    }
  }

  template <class T>
  static void change(const Matrix<T>& constants, size_t count, const Matrix<T>& steps,
                     size_t columns) {
    for (size_t j = 0; j < count; ++j) {
      Unit<T> unit;
      T fields[sizeof unit / sizeof(T)];
      T* const row = steps[j];
      for (size_t n = 0; n < sizeof unit / sizeof(T); ++n) fields[n] = constants[n][j];
      std::memcpy(&unit, fields, sizeof unit);
      each_few<T, kChains>(columns, [&](auto places) RG_INLINE {
        store(row, places, unit.change(load(row, places)));
      });
    }
  }
};

template <class Visit>
RG_FN void with_units(const rg::Function& f, Visit visit) {
  switch (f.kind) {
    case rg::kHinged:
      return OnePiece<double>::sloped(f) < 2 ? visit(Units<OnePiece>{}) : visit(Units<TwoPieces>{});
    case rg::kHeaviside:
      return visit(Units<HeavisideUnit>{});
    case rg::kTanh:
      return visit(Units<SigmoidUnit, TanhUnit>{});
    case rg::kSigmoid:
      return visit(Units<SigmoidUnit>{});
    case rg::kSoftplus:
      return visit(Units<SoftplusUnit>{});
    case rg::kSilu:
      return visit(Units<SiluUnit>{});
    case rg::kGelu:
      return visit(Units<GeluUnit>{});
    case rg::kGeluTanh:
      return visit(Units<GeluTanhUnit>{});
    case rg::kElu:
      return visit(Units<EluUnit>{});
    case rg::kSoftsign:
      return visit(Units<SoftsignUnit>{});
  }
}

// The units of one layer, at their centres.
template <class T>
class CentredLayer {
 public:
  // `x` and `values` are padded to a whole vector, and may be the same.
  RG_LARGE_FN void set(const rg::Function& f, const T* x, size_t count, T* values) {
    f_ = &f;
    count_ = count;
    constants_.reshape(kConstants, count);
    with_units(f, [&](auto units) { units.centre(f, x, count, constants_, values); });
  }

  // Turns a row of steps for each unit into its changes. `columns` makes whole vectors.
  RG_LARGE_FN void change(const Matrix<T>& steps, size_t columns) const {
    with_units(*f_, [&](auto units) { units.change(constants_, count_, steps, columns); });
  }

 private:
  const rg::Function* f_ = nullptr;
  size_t count_ = 0;
  Matrix<T> constants_;
};

}  // namespace RG_TARGET
