# Finds a compiler on Windows, and the tools that go with it. Include this before enabling C++.
#
# Outside a Developer prompt none of Visual Studio's tools is on the path. clang-cl and lld-link
# find Microsoft's headers and libraries by themselves, but CMake must be told where the rest is.

set(program_files "$ENV{ProgramFiles}" "$ENV{SystemDrive}/Program Files (x86)")
list(TRANSFORM program_files REPLACE "\\\\" "/")

if(CMAKE_CXX_COMPILER)
  set(compiler "${CMAKE_CXX_COMPILER}")
elseif(DEFINED ENV{CXX})
  get_filename_component(compiler "$ENV{CXX}" PROGRAM PROGRAM_ARGS unused_options)
else()
  # Microsoft's own compiler lacks the vector extensions. clang-cl needs its headers, though.
  list(TRANSFORM program_files APPEND "/Microsoft Visual Studio/*/*/VC" OUTPUT_VARIABLE patterns)
  file(GLOB studios ${patterns})
  if(studios OR DEFINED ENV{INCLUDE})
    list(TRANSFORM studios APPEND /Tools/Llvm/x64/bin)
    find_program(compiler clang-cl PATHS ${studios} "$ENV{ProgramFiles}/LLVM/bin")
  endif()
  find_program(compiler NAMES g++ clang++ REQUIRED)
  set(CMAKE_CXX_COMPILER "${compiler}")
endif()

get_filename_component(compiler_name "${compiler}" NAME)
if(compiler_name MATCHES "^clang-cl")
  get_filename_component(llvm_folder "${compiler}" DIRECTORY)
  # CMake insists on a resource compiler, although the module has no resources.
  list(TRANSFORM program_files APPEND "/Windows Kits/*/bin/*/x64" OUTPUT_VARIABLE patterns)
  file(GLOB kits ${patterns})
  if(NOT DEFINED ENV{RC})
    find_program(CMAKE_RC_COMPILER NAMES llvm-rc rc HINTS "${llvm_folder}" PATHS ${kits} REQUIRED)
  endif()
  find_program(CMAKE_LINKER lld-link HINTS "${llvm_folder}")
  find_program(CMAKE_AR llvm-lib HINTS "${llvm_folder}")
  # A Python module needs no manifest, and without one CMake does not look for mt.
  foreach(kind EXE SHARED MODULE)
    string(APPEND CMAKE_${kind}_LINKER_FLAGS_INIT " /MANIFEST:NO")
  endforeach()
endif()
