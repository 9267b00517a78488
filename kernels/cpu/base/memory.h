// The memory of the kernels' workspaces.
//
// The C library returns large blocks to the system, so each call would pay again for touching their
// pages. That took a tenth of some calls. We keep a few blocks, 16 MB at most, for a later call.
#pragma once

#include <cstddef>

namespace rg {

// Returns memory that is aligned to 64 bytes, or throws std::bad_alloc.
void* allocate(std::size_t bytes);

// Takes what `allocate` has returned, or null.
void release(void* memory) noexcept;

}  // namespace rg
