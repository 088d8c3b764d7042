/* Runs an exported controller on recorded observations, on QEMU's mps2-an386. emulate.py builds and starts it.
 *
 * It reads obs.bin, writes each step's input to inputs.bin, and writes 32-bit counts to counts.bin:
 *   first:      the ticks of a short loop, those of one with KNOWN_INSTRUCTIONS more, and the bytes of state;
 *   each step:  its ticks, what it returned, and whether a shield changed the input;
 *   last:       the most bytes of stack that a step used.
 */
#include <stdint.h>
#include <string.h>

#include "controller.h"

#define FPU_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER_CONTROL (*(volatile uint32_t *)0x40000000)
#define TIMER_VALUE (*(volatile uint32_t *)0x40000004) /* counts down */
#define TIMER_RELOAD (*(volatile uint32_t *)0x40000008)

/* Semihosting, by which a program asks its debugger or emulator for files. */
enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, EXIT = 0x18 };
enum { FOR_READING = 1, FOR_WRITING = 5, FINISHED = 0x20026, FAULT = 0x20023 };

enum { WATCHED_WORDS = 16384, UNTOUCHED = 0x5AFE57AC };

static controller_state state;

static uint32_t ask_host(uint32_t request, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = request;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uint32_t open_file(const char *name, uint32_t mode)
{
    const uintptr_t arguments[] = {(uintptr_t)name, mode, strlen(name)};
    return ask_host(OPEN, (uintptr_t)arguments);
}

/* Whether all the bytes were read or written. */
static int transfer(uint32_t request, uint32_t file, void *bytes, uint32_t count)
{
    const uintptr_t arguments[] = {file, (uintptr_t)bytes, count};
    return ask_host(request, (uintptr_t)arguments) == 0;
}

/* The ticks of a loop with two instructions a turn, which show how many ticks an instruction takes. */
static __attribute__((noinline)) uint32_t time_loop(uint32_t turns)
{
    const uint32_t began = TIMER_VALUE;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
    return began - TIMER_VALUE;
}

static __attribute__((noinline)) void replay(void)
{
    const uint32_t observations = open_file("obs.bin", FOR_READING);
    const uint32_t inputs = open_file("inputs.bin", FOR_WRITING), counts = open_file("counts.bin", FOR_WRITING);
    controller_real obs[CONTROLLER_OBS_SIZE], u[CONTROLLER_INPUT_SIZE];
    uint32_t first[] = {time_loop(1), time_loop(1 + KNOWN_INSTRUCTIONS / 2), sizeof state};
    transfer(WRITE, counts, first, sizeof first);

    /* The stack's depth is how far down this pattern has been overwritten. */
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= WATCHED_WORDS; i++) top[-i] = UNTOUCHED;

    controller_reset(&state);
    while (transfer(READ, observations, obs, sizeof obs)) {
        const uint32_t began = TIMER_VALUE;
        const int status = controller_act(&state, obs, u);
        uint32_t step[] = {began - TIMER_VALUE, (uint32_t)status, 0};
#ifdef CONTROLLER_HAS_SHIELD
        step[2] = state.shield.change > 0;
#endif
        transfer(WRITE, inputs, u, sizeof u);
        transfer(WRITE, counts, step, sizeof step);
    }

    int depth = WATCHED_WORDS;
    while (depth && top[-depth] == UNTOUCHED) depth--;
    uint32_t stack = 4 * (uint32_t)depth;
    if (depth == WATCHED_WORDS) ask_host(EXIT, FAULT);
    transfer(WRITE, counts, &stack, sizeof stack);
}

void start(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb" : : : "memory");
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    replay();
    ask_host(EXIT, FINISHED);
}

static void fault(void) { ask_host(EXIT, FAULT); }

extern char stack_top[];

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void); /* reset, non-maskable interrupt, hard fault */
} vectors = {stack_top, {start, fault, fault}};
