// The instruction sets that this build has kernels for, and which of them the processor can run.
#pragma once

#include "../kernels/kernels.h"

namespace outrider {

// Only call one of these if the processor has its instruction set.
const Kernels& portableKernels();
const Kernels& avx2Kernels();
const Kernels& avx512Kernels();
const Kernels& neonKernels();

struct InstructionSet {
  const char* name;
  const Kernels& (*kernels)();
};

constexpr size_t kMostInstructionSets = 4;

/// Lists the sets that can run here, fastest first, and returns how many there are. The last is the portable one.
size_t usableInstructionSets(InstructionSet (&sets)[kMostInstructionSets]);

}  // namespace outrider
