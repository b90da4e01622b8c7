#include "instruction_sets.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

namespace outrider {
namespace {

#if defined(__x86_64__)

struct Features {
  bool avx2;
  bool avx512;
};

bool hasAll(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/// Finds the usable instruction sets. The processor must have the instructions, and the operating system must save
/// their registers.
Features detectFeatures() {
  unsigned eax = 0;
  unsigned ebx = 0;
  unsigned ecx = 0;
  unsigned edx = 0;
  if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) == 0 || !hasAll(ecx, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C))
    return {};
  unsigned saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  if (__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) return {};
  const bool avx2 = hasAll(saved, 0x6) && hasAll(ebx, bit_AVX2);
  const bool avx512 = hasAll(saved, 0xe6) && hasAll(ebx, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL);
  return {avx2, avx2 && avx512 && hasAll(ecx, bit_AVX512VNNI)};
}

#elif defined(__aarch64__)

bool hasDotProduct() {
#if defined(__APPLE__)
  return true;
#elif defined(__linux__)
  constexpr unsigned long kAsimdDotProduct = 1UL << 20U;
  return (getauxval(AT_HWCAP) & kAsimdDotProduct) != 0;
#else
  return false;
#endif
}

#endif

}  // namespace

size_t usableInstructionSets(InstructionSet (&sets)[kMostInstructionSets]) {
  size_t count = 0;
#if defined(__x86_64__)
  Features features = detectFeatures();
#ifdef OUTRIDER_EMULATE
  features.avx512 = features.avx2;
#endif
  if (features.avx512) sets[count++] = {"avx512", avx512Kernels};
  if (features.avx2) sets[count++] = {"avx2", avx2Kernels};
#elif defined(__aarch64__)
  if (hasDotProduct()) sets[count++] = {"neon", neonKernels};
#endif
  sets[count++] = {"portable", portableKernels};
  return count;
}

}  // namespace outrider
