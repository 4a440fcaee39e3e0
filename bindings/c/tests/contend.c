/* The C contender of tests/languages.rs. */

#define _GNU_SOURCE
#include <anonlock.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
    int log = open("log", O_WRONLY | O_APPEND);
    anonlock_t *lock;
    int result = anonlock_open("lock", &lock);
    while (result == 0) {
        result = anonlock_lock(lock);
        if (result != 0 && result != EOWNERDEAD) break;
        dprintf(log, "in c %d %d\n", getpid(), result == EOWNERDEAD);
        usleep(2000);
        dprintf(log, "out c %d\n", getpid());
        result = anonlock_unlock(lock);
    }
    fprintf(stderr, "%s\n", anonlock_error());
    return 1;
}
