// What a kernel's CUDA C needs in order to be C++ for a CPU. It includes no header, which would slow every build.

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Blocks run one after another, so they can all use the same memory.
#define __shared__ static thread_local
#define __ldg(pointer) (*(pointer))
// A GPU takes this way, which has a larger error than expf.
#define __expf(x) __builtin_exp2f((x) * 1.44269504f)
#define __int_as_float(x) __builtin_bit_cast(float, (int)(x))
#define __float_as_int(x) __builtin_bit_cast(int, x)
#define __longlong_as_double(x) __builtin_bit_cast(double, (long long)(x))
#define __double_as_longlong(x) __builtin_bit_cast(long long, x)

#define OF_BOTH_TYPES(name) \
  static inline float name(float x) { return __builtin_##name##f(x); } \
  static inline double name(double x) { return __builtin_##name(x); }
namespace device {
OF_BOTH_TYPES(fabs) OF_BOTH_TYPES(sqrt) OF_BOTH_TYPES(floor) OF_BOTH_TYPES(exp) OF_BOTH_TYPES(log)
OF_BOTH_TYPES(sin) OF_BOTH_TYPES(cos) OF_BOTH_TYPES(tan) OF_BOTH_TYPES(erf) OF_BOTH_TYPES(erfc)
}
using namespace device;

static thread_local struct { unsigned x; } threadIdx, blockIdx;
static thread_local void (*wait_for_the_block)();

static inline void __syncthreads() {
  const unsigned mine = threadIdx.x;
  wait_for_the_block();
  threadIdx.x = mine;
}

// The driver knows a kernel's parameters only from its own declaration, as a real one does from the cubin.
template <class T> constexpr char letter = '0' + sizeof(T);
template <class T> constexpr char letter<T*> = 'p';

template <class... Parameters> const char* letters_of(void (*)(Parameters...)) {
  static const char letters[] = {letter<Parameters>..., 0};
  return letters;
}

template <class T> T next_from(const char*& buffer) {
  T value;
  __builtin_memcpy(&value, buffer, sizeof value);
  buffer += sizeof value;
  return value;
}

// Only braces evaluate their arguments in order.
template <class... Parameters> struct Call {
  Call(void (*kernel)(Parameters...), Parameters... given) { kernel(given...); }
};

template <class... Parameters> void call(void (*kernel)(Parameters...), const char* buffer) {
  Call<Parameters...>{kernel, next_from<Parameters>(buffer)...};
}

#define OFFER_TO_THE_DRIVER(kernel) \
  extern "C" const char* parameter_letters() { return letters_of(kernel); } \
  extern "C" void run_thread(const char* buffer, unsigned block, unsigned thread, void (*barrier)()) { \
    blockIdx.x = block; \
    threadIdx.x = thread; \
    wait_for_the_block = barrier; \
    call(kernel, buffer); \
  }
