# The CPU kernels without Python, as the library `kernels`. The tests cross-compile it too.

option(RECTIGAUSS_AVX512 "Build the kernels for AVX-512 too, on x86-64" ON)
option(RECTIGAUSS_AVX2_ONLY "On x86-64, build for AVX2 alone. It is for quick test builds" OFF)

include(CheckCXXCompilerFlag)
include(CheckCXXSymbolExists)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(cpu "${CMAKE_CURRENT_LIST_DIR}/cpu")
find_package(Threads REQUIRED)

add_library(kernels INTERFACE)
target_sources(kernels INTERFACE ${cpu}/base/memory.cpp ${cpu}/base/team.cpp ${cpu}/sampler/quantiles.cpp)
target_link_libraries(kernels INTERFACE Threads::Threads)
if(MINGW)  # whose own DLLs Python would not find
  target_link_options(kernels INTERFACE -static)
endif()
if(MSVC)
  # From Visual Studio 17.10 a mutex, which std::async uses, is laid out in a way that an older
  # msvcp140.dll crashes on. Another package may have loaded such a DLL into the same Python.
  add_compile_definitions(_DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR)
else()
  set_source_files_properties(${cpu}/sampler/quantiles.cpp PROPERTIES COMPILE_OPTIONS -O2)
endif()

function(add_instruction_set name)
  add_library(${name} OBJECT ${cpu}/target.cpp)
  target_compile_definitions(${name} PRIVATE RG_TARGET=rg_${name} RG_KERNELS=${name})
  set(options -fno-math-errno -ffp-contract=fast ${ARGN})
  if(MSVC)  # clang-cl, which takes Clang's options behind a prefix
    list(TRANSFORM options PREPEND /clang:)
    list(APPEND options /bigobj /Zc:twoPhase $<$<CONFIG:Release>:/clang:-O3>)
  elseif(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # GCC would otherwise move each chain of steps back together, undoing their interleaving.
    list(APPEND options -fno-tree-ter)
    if(ARGN AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
      # It would also copy a struct of vectors 8 or 16 bytes at a time.
      list(APPEND options -mmove-max=512 -mstore-max=512)
    endif()
  endif()
  target_compile_options(${name} PRIVATE ${options})
  target_sources(kernels INTERFACE $<TARGET_OBJECTS:${name}>)
endfunction()

check_cxx_symbol_exists(__x86_64__ "" IS_X86_64)
if(IS_X86_64 AND WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # GCC aligns the stack of Windows to 16 bytes, and spills wider vectors to it with aligned moves
  # (its bug 54412). From binutils 2.38 the assembler can make all such moves unaligned.
  set(unaligned -Wa,-muse-unaligned-vector-move)
  check_cxx_compiler_flag(${unaligned} HAS_UNALIGNED_MOVES)
endif()
if(IS_X86_64 AND (HAS_UNALIGNED_MOVES OR NOT unaligned))
  add_instruction_set(avx2 -DRG_AVX2 -mavx2 -mfma ${unaligned})
  target_compile_definitions(kernels INTERFACE RG_HAS_X86_TARGETS)
  if(RECTIGAUSS_AVX2_ONLY)
    target_compile_definitions(kernels INTERFACE RG_AVX2_ONLY)
  elseif(RECTIGAUSS_AVX512)
    add_instruction_set(avx512 -DRG_AVX512 -mavx512f -mavx512dq -mfma ${unaligned})
    target_compile_definitions(kernels INTERFACE RG_HAS_AVX512)
  endif()
endif()
if(NOT (RECTIGAUSS_AVX2_ONLY AND TARGET avx2))
  add_instruction_set(portable)
endif()
