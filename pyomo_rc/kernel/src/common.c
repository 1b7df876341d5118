/* Aligned memory, a search for NaNs, and the test of whether the processor can run AVX2 code. */
#include "common.h"

#ifdef _WIN32
#include <malloc.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#endif

enum { CACHE_LINE = 64 };

void *allocate(size_t count, size_t size) {
    size_t bytes = count ? count * size : 1;
    void *memory = NULL;
#ifdef _WIN32
    memory = _aligned_malloc(bytes, CACHE_LINE);
#else
    if (posix_memalign(&memory, CACHE_LINE, bytes)) return NULL;
#endif
    return memory ? memset(memory, 0, bytes) : NULL;
}

void release(void *memory) {
#ifdef _WIN32
    _aligned_free(memory);
#else
    free(memory);
#endif
}

int first_not_finite(const Lanes *items, int count) {
    Lanes zeros = broadcast(0);
    for (int i = 0; i < count; i++) zeros += items[i] * 0.0;
    if (lanes_finite(zeros)) return -1;
    int first = 0;
    while (lanes_finite(items[first])) first++;
    return first;
}

/* Whether the processor and the operating system support x86-64-v3 (AVX2, FMA and their peers). */
EXPORT int rc_supports_avx2(void) {
#ifdef __x86_64__
    const unsigned basic = bit_FMA | bit_MOVBE | bit_OSXSAVE | bit_AVX | bit_F16C;
    const unsigned extended = bit_BMI | bit_AVX2 | bit_BMI2;
    const unsigned vector_registers = 6; /* the system saves XMM and YMM on a task switch */
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return 0;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & extended) != extended) return 0;
    if (!__get_cpuid(0x80000001, &a, &b, &c, &d) || !(c & bit_LZCNT)) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & vector_registers) == vector_registers;
#else
    return 0;
#endif
}
