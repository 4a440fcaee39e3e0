/* Uses the library through dlopen, unloads it, and then needs the handlers that it installed. */

#define _GNU_SOURCE
#include <anonlock.h>
#include <assert.h>
#include <dlfcn.h>
#include <signal.h>
#include <unistd.h>

static volatile sig_atomic_t caught;

static void on_sigbus(int signal) { caught = signal; }

int main(int argc, char **argv) {
    int (*open_lock)(const char *, anonlock_t **), (*close_lock)(anonlock_t *);
    anonlock_t *lock;
    void *library = dlopen(argv[argc - 1], RTLD_NOW);
    assert(library);
    *(void **)&open_lock = dlsym(library, "anonlock_open");
    *(void **)&close_lock = dlsym(library, "anonlock_close");
    signal(SIGBUS, on_sigbus);
    assert(open_lock("lock", &lock) == 0 && close_lock(lock) == 0 && dlclose(library) == 0);
    raise(SIGBUS);
    return caught != SIGBUS || fork() < 0;
}
