// The arrays of Python as the kernels take them. Every shape is checked before it is trusted.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include "../api.h"

namespace bindings {

namespace nb = nanobind;

using std::size_t;
using Shape = std::initializer_list<size_t>;

template <class T>
using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using In = Out<const T>;
// The means of the inputs, and the scale and the matrix that make up their covariance.
template <class T>
using Gaussian = std::tuple<In<T>, std::optional<In<T>>, std::optional<In<T>>>;

template <class Array>
size_t extent(const Array& array, size_t axis) {
  if (axis >= array.ndim()) throw nb::value_error("an array has too few axes for the kernel");
  return array.shape(axis);
}

// Returns the first entry of an array whose axes from `first_axis` on must have this shape.
template <class Array>
auto data(const Array& array, Shape shape, size_t first_axis = 0) {
  bool fits = array.ndim() == first_axis + shape.size();
  for (size_t size : shape) fits = fits && array.shape(first_axis++) == size;
  if (!fits) throw nb::value_error("an array has the wrong shape for the kernel");
  if (reinterpret_cast<std::uintptr_t>(array.data()) % array.itemsize() && array.size()) {
    throw nb::buffer_error("an array is not aligned");
  }
  return array.data();
}

// Describes an argument that has this shape for each of n points, or once for all of them.
template <class T>
rg::Batch<T> batch(const std::optional<In<T>>& array, size_t n, Shape shape) {
  if (!array) return {nullptr, 0};
  const size_t points = extent(*array, 0);
  if (points != 1 && points != n) throw nb::value_error("an array has the wrong number of points");
  return {data(*array, shape, 1), points > 1 ? array->size() / points : 0};
}

}  // namespace bindings
