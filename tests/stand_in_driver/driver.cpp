// A stand-in for libcuda, with the calls that torchvol makes. NVIDIA's own cuda.h gives their symbols and types.
//
// It refuses what the real driver refuses: a call before cuInit or without a context, a handle or a stream of another
// context, a cubin for another architecture, and arguments of the wrong size. It also refuses an address that is not
// on the context's device. A launch runs the kernel's source, built for the CPU with shim.h, one thread at a time.

#include <cuda.h>
#include <dlfcn.h>
#include <fenv.h>
#include <ucontext.h>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include <cstring>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

using RunThread = void (*)(const char*, unsigned, unsigned, void (*)());

// Code that the tests have built. `bytes` is what cuModuleLoadData will be given for it.
struct Image {
  std::string bytes, library;
  int architecture;
  bool has_barrier, flushes_to_zero;
};

struct CUctx_st {
  int capability, multiprocessors, kilohertz, double_slowdown, has_watchdog;
  bool is_retained;
};
struct CUmod_st {
  CUcontext context;
  Image image;
  void* library;
};
struct CUfunc_st {
  CUmodule module;
  std::string letters;
  RunThread run;
};

namespace {

constexpr int DEVICES = 2;
// A handle is not its ordinal, so that one can't pass for the other.
constexpr CUdevice FIRST_HANDLE = 100;
constexpr size_t STACK_BYTES = 1 << 20;

std::recursive_mutex mutex;
bool is_initialized, threads_in_reverse;
CUctx_st contexts[DEVICES];
std::vector<Image> images;
std::set<CUmodule> modules;
std::set<CUfunction> functions;
std::map<const void*, int> device_of_address;
struct Failure {
  int code, times;
};
std::map<std::string, Failure> failures;
thread_local std::vector<CUcontext> context_stack;
thread_local CUstream current_streams[DEVICES];

CUresult planned_failure(const char* name) {
  auto found = failures.find(name);
  return found != failures.end() && found->second.times-- > 0 ? CUresult(found->second.code) : CUDA_SUCCESS;
}

CUcontext context_of(CUdevice device) {
  return device >= FIRST_HANDLE && device < FIRST_HANDLE + DEVICES ? &contexts[device - FIRST_HANDLE] : nullptr;
}

// The threads of a block that has a barrier take turns, each on its own stack.
struct Block {
  struct Thread {
    ucontext_t place;
    std::unique_ptr<char[]> stack{new char[STACK_BYTES]};
    bool is_done;
  };
  std::vector<Thread> threads;
  ucontext_t scheduler;
  RunThread run;
  const char* arguments;
  unsigned number, running;
};
thread_local Block block;

void barrier() { swapcontext(&block.threads[block.running].place, &block.scheduler); }

void run_to_the_end() {
  block.run(block.arguments, block.number, block.running, barrier);
  block.threads[block.running].is_done = true;
}

unsigned in_order(unsigned turn, unsigned count) { return threads_in_reverse ? count - 1 - turn : turn; }

// False if some threads end while others wait at a barrier, which on a GPU is undefined.
bool run_block_in_turns(unsigned size) {
  block.threads.resize(size);
  for (auto& thread : block.threads) {
    getcontext(&thread.place);
    thread.place.uc_stack = {thread.stack.get(), 0, STACK_BYTES};
    thread.place.uc_link = &block.scheduler;
    thread.is_done = false;
    makecontext(&thread.place, run_to_the_end, 0);
  }
  for (;;) {
    unsigned done = 0;
    for (unsigned turn = 0; turn < size; turn++) {
      block.running = in_order(turn, size);
      swapcontext(&block.scheduler, &block.threads[block.running].place);
      done += block.threads[block.running].is_done;
    }
    if (done) return done == size;
  }
}

bool run_grid(const CUfunc_st& function, unsigned blocks, unsigned size, const char* arguments) {
  block.run = function.run;
  block.arguments = arguments;
  for (unsigned turn = 0; turn < blocks; turn++) {
    block.number = in_order(turn, blocks);
    if (function.module->image.has_barrier) {
      if (!run_block_in_turns(size)) return false;
    } else {
      for (unsigned thread = 0; thread < size; thread++) block.run(arguments, block.number, in_order(thread, size), nullptr);
    }
  }
  return true;
}

CUresult check_arguments(const std::string& letters, const char* buffer, size_t size, int device) {
  size_t wanted = 0;
  for (char letter : letters) wanted += letter == 'p' ? sizeof(void*) : letter - '0';
  if (size != wanted) return CUDA_ERROR_INVALID_VALUE;
  for (char letter : letters) {
    const void* address = nullptr;
    if (letter == 'p') std::memcpy(&address, buffer, sizeof address);
    auto found = device_of_address.find(address);
    if (address && (found == device_of_address.end() || found->second != device)) return CUDA_ERROR_ILLEGAL_ADDRESS;
    buffer += letter == 'p' ? sizeof(void*) : letter - '0';
  }
  return CUDA_SUCCESS;
}

}  // namespace

#define ENTER_BEFORE_INIT \
  std::unique_lock<std::recursive_mutex> lock(mutex); \
  if (CUresult failure = planned_failure(__func__)) return failure
#define ENTER \
  ENTER_BEFORE_INIT; \
  if (!is_initialized) return CUDA_ERROR_NOT_INITIALIZED
#define ENTER_IN_A_CONTEXT \
  ENTER; \
  if (context_stack.empty()) return CUDA_ERROR_INVALID_CONTEXT

CUresult cuInit(unsigned int flags) {
  ENTER_BEFORE_INIT;
  if (flags) return CUDA_ERROR_INVALID_VALUE;
  is_initialized = true;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** name) {
  switch (error) {
#define ERROR(constant) case constant: *name = #constant; return CUDA_SUCCESS;
    EVERY_ERROR
    default: *name = nullptr; return CUDA_ERROR_INVALID_VALUE;
  }
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  ENTER;
  *device = FIRST_HANDLE + ordinal;
  return context_of(*device) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_DEVICE;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  ENTER;
  CUcontext gpu = context_of(device);
  if (!gpu) return CUDA_ERROR_INVALID_DEVICE;
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: *value = gpu->capability / 10; break;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: *value = gpu->capability % 10; break;
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: *value = gpu->multiprocessors; break;
    case CU_DEVICE_ATTRIBUTE_CLOCK_RATE: *value = gpu->kilohertz; break;
    case CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO: *value = gpu->double_slowdown; break;
    case CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT: *value = gpu->has_watchdog; break;
    default: return CUDA_ERROR_INVALID_VALUE;
  }
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  ENTER;
  if (!(*context = context_of(device))) return CUDA_ERROR_INVALID_DEVICE;
  (*context)->is_retained = true;
  return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  ENTER;
  if (context < contexts || context >= contexts + DEVICES || !context->is_retained) return CUDA_ERROR_INVALID_CONTEXT;
  context_stack.push_back(context);
  return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  ENTER_IN_A_CONTEXT;
  if (context) *context = context_stack.back();
  context_stack.pop_back();
  return CUDA_SUCCESS;
}

CUresult cuCtxSynchronize() {
  ENTER_IN_A_CONTEXT;
  return CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* given) {
  ENTER_IN_A_CONTEXT;
  const int capability = context_stack.back()->capability;
  // The same bytes may have been offered again, with another source behind them.
  for (auto image = images.rbegin(); image != images.rend(); ++image) {
    size_t same = 0;
    while (same < image->bytes.size() && image->bytes[same] == static_cast<const char*>(given)[same]) same++;
    if (same < image->bytes.size()) continue;
    if (image->architecture / 10 != capability / 10 || image->architecture > capability) return CUDA_ERROR_NO_BINARY_FOR_GPU;
    void* library = dlopen(image->library.c_str(), RTLD_NOW | RTLD_LOCAL);
    if (!library) return CUDA_ERROR_SHARED_OBJECT_INIT_FAILED;
    modules.insert(*module = new CUmod_st{context_stack.back(), *image, library});
    return CUDA_SUCCESS;
  }
  return CUDA_ERROR_INVALID_IMAGE;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  ENTER_IN_A_CONTEXT;
  if (!modules.count(module) || module->context != context_stack.back()) return CUDA_ERROR_INVALID_HANDLE;
  if (!dlsym(module->library, name)) return CUDA_ERROR_NOT_FOUND;
  auto letters = reinterpret_cast<const char* (*)()>(dlsym(module->library, "parameter_letters"));
  auto run = reinterpret_cast<RunThread>(dlsym(module->library, "run_thread"));
  functions.insert(*function = new CUfunc_st{module, letters(), run});
  return CUDA_SUCCESS;
}

// The module's memory is not freed, so that a later use of it is an error and not a crash.
CUresult cuModuleUnload(CUmodule module) {
  ENTER_IN_A_CONTEXT;
  if (!modules.count(module) || module->context != context_stack.back()) return CUDA_ERROR_INVALID_HANDLE;
  modules.erase(module);
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned size,
                        unsigned block_y, unsigned block_z, unsigned shared_bytes, CUstream stream, void** parameters,
                        void** extra) {
  ENTER_IN_A_CONTEXT;
  const int device = context_stack.back() - contexts;
  if (!functions.count(function) || !modules.count(function->module)) return CUDA_ERROR_INVALID_HANDLE;
  // Any other stream is valid, but would race with PyTorch's work on the same tensors.
  if (function->module->context != context_stack.back() || stream != current_streams[device]) return CUDA_ERROR_INVALID_HANDLE;
  const bool is_a_line = grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1;
  if (!is_a_line || !blocks || blocks >= 1u << 31 || !size || size > 1024) return CUDA_ERROR_INVALID_VALUE;
  if (shared_bytes || parameters || !extra) return CUDA_ERROR_INVALID_VALUE;
  const char* buffer = nullptr;
  size_t bytes = 0;
  for (; *extra != CU_LAUNCH_PARAM_END; extra += 2) {
    if (*extra == CU_LAUNCH_PARAM_BUFFER_POINTER) buffer = static_cast<const char*>(extra[1]);
    else if (*extra == CU_LAUNCH_PARAM_BUFFER_SIZE) bytes = *static_cast<size_t*>(extra[1]);
    else return CUDA_ERROR_INVALID_VALUE;
  }
  if (!buffer) return CUDA_ERROR_INVALID_VALUE;
  if (CUresult error = check_arguments(function->letters, buffer, bytes, device)) return error;
  lock.unlock();

  fenv_t environment;
  fegetenv(&environment);
#if defined(__x86_64__)
  if (function->module->image.flushes_to_zero) _mm_setcsr(_mm_getcsr() | 0x8040);
#endif
  const bool has_ended = run_grid(*function, blocks, size, buffer);
  fesetenv(&environment);
  return has_ended ? CUDA_SUCCESS : CUDA_ERROR_LAUNCH_FAILED;
}

// What the tests tell the stand-in, and ask of it.
#define LOCK std::lock_guard<std::recursive_mutex> lock(mutex)
extern "C" {

void stand_in_describe(int device, int capability, int multiprocessors, int kilohertz, int slowdown, int has_watchdog) {
  LOCK;
  contexts[device] = {capability, multiprocessors, kilohertz, slowdown, has_watchdog, contexts[device].is_retained};
}

void stand_in_offer(const char* bytes, int size, const char* library, int architecture, int has_barrier, int flushes) {
  LOCK;
  images.push_back({std::string(bytes, size), library, architecture, bool(has_barrier), bool(flushes)});
}

void stand_in_place(const void* address, int device) {
  LOCK;
  device_of_address[address] = device;
}

void stand_in_fail(const char* function, int code, int times) {
  LOCK;
  failures[function] = {code, times};
}

void stand_in_reset(int in_reverse) {
  LOCK;
  failures.clear();
  device_of_address.clear();
  context_stack.clear();
  threads_in_reverse = in_reverse;
}

void stand_in_use_stream(int device, CUstream stream) { current_streams[device] = stream; }

int stand_in_contexts_current() { return context_stack.size(); }

int stand_in_modules_loaded() {
  LOCK;
  return modules.size();
}
}
