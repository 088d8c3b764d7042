"""The C code between Python and a user's controller, whose types only the compiler knows."""

#: What `safetrack_act` returns if the controller wrote more inputs than there are.
WROTE_TOO_MANY = 2

#: Compiled after the user's file, as one unit with it. It includes nothing, so no name can clash.
CALLS = r"""
#ifndef CONTROLLER_OBS_SIZE
#define CONTROLLER_OBS_SIZE (-1)
#endif
#ifndef CONTROLLER_INPUT_SIZE
#define CONTROLLER_INPUT_SIZE (-1)
#endif
#ifdef _WIN32
#define SAFETRACK_PUBLIC __declspec(dllexport)
#else
#define SAFETRACK_PUBLIC __attribute__((visibility("default")))
#endif
/* NaNs after each array show up a controller that was written for a larger plant. */
#define SAFETRACK_SPARE 128
/* Those of a number that are compared. A long double may have padding after them. */
#define SAFETRACK_BYTES (sizeof(controller_real) < 8 ? sizeof(controller_real) : 8)

extern const char *volatile safetrack_running;

SAFETRACK_PUBLIC void safetrack_facts(long long *safetrack_out) {
    safetrack_out[0] = sizeof(controller_state);
    safetrack_out[1] = CONTROLLER_OBS_SIZE;
    safetrack_out[2] = CONTROLLER_INPUT_SIZE;
    safetrack_out[3] = (controller_real)0.5 != 0;
#ifdef CONTROLLER_HAS_SHIELD
    safetrack_out[4] = 1;
#endif
}

#ifdef CONTROLLER_HAS_SHIELD
SAFETRACK_PUBLIC int safetrack_set_period(void *safetrack_state, double safetrack_period) {
    return controller_set_period((controller_state *)safetrack_state, (controller_real)safetrack_period);
}
#endif

SAFETRACK_PUBLIC void safetrack_reset(void *safetrack_state) {
    safetrack_running = "controller_reset";
    controller_reset((controller_state *)safetrack_state);
    safetrack_running = 0;
}

/* The numbers are the observation, and then room for the inputs and for two that a shield reports. */
SAFETRACK_PUBLIC int safetrack_act(void *st_state, double *st_numbers, int st_seen, int st_inputs) {
    controller_real st_obs[st_seen + SAFETRACK_SPARE], st_u[st_inputs + SAFETRACK_SPARE];
    const controller_real st_unset = (controller_real)__builtin_nan("");
    int st_k, st_status;
    for (st_k = 0; st_k < st_seen + SAFETRACK_SPARE; st_k++)
        st_obs[st_k] = st_k < st_seen ? (controller_real)st_numbers[st_k] : st_unset;
    for (st_k = 0; st_k < st_inputs + SAFETRACK_SPARE; st_k++) st_u[st_k] = st_unset;
    safetrack_running = "controller_act";
    st_status = controller_act((controller_state *)st_state, st_obs, st_u);
    safetrack_running = 0;
#ifdef CONTROLLER_HAS_SHIELD
    st_numbers[st_seen + st_inputs] = (double)((controller_state *)st_state)->shield.change;
    st_numbers[st_seen + st_inputs + 1] = st_status == 2;
#endif
    for (st_k = 0; st_k < st_inputs; st_k++) st_numbers[st_seen + st_k] = (double)st_u[st_k];
    /* By their bytes, since under -ffast-math a NaN equals itself. */
    for (; st_k < st_inputs + SAFETRACK_SPARE; st_k++)
        if (__builtin_memcmp(&st_u[st_k], &st_unset, SAFETRACK_BYTES)) return 2;
    return st_status != 0;
}
"""

#: Says who crashed, and then lets the process end as it would have. Its memory can no longer be trusted.
LAST_WORDS = r"""
const char *volatile safetrack_running;

#ifndef _WIN32
#include <signal.h>
#include <string.h>
#include <unistd.h>

static const int fatal[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT};
static const char *const causes[] = {
    "it used memory that is not its own, or ran out of stack (SIGSEGV)",
    "it used memory that is not its own (SIGBUS)",
    "an integer was divided by zero (SIGFPE)",
    "it reached an illegal instruction (SIGILL)",
    "an assertion failed, or it called abort (SIGABRT)",
};
enum { KINDS = sizeof fatal / sizeof *fatal };
static struct sigaction earlier[KINDS];
static char spare_stack[1 << 17];

static void say(const char *text) {
    if (write(STDERR_FILENO, text, strlen(text)) < 0) return;
}

static void report(int number) {
    for (int k = 0; k < KINDS; k++) {
        if (fatal[k] != number) continue;
        if (safetrack_running) {
            say("error: the C controller crashed in "), say(safetrack_running), say(": ");
            say(causes[k]), say("\n");
        }
        sigaction(number, &earlier[k], 0);
    }
    raise(number);
}

__attribute__((constructor)) static void watch(void) {
    stack_t present, spare = {.ss_sp = spare_stack, .ss_size = sizeof spare_stack};
    struct sigaction action = {.sa_handler = report, .sa_flags = SA_ONSTACK};
    if (!sigaltstack(0, &present) && present.ss_flags & SS_DISABLE) sigaltstack(&spare, 0);
    for (int k = 0; k < KINDS; k++) sigaction(fatal[k], &action, &earlier[k]);
}
#endif
"""
