/* The promises of anonlock.h. tests/bindings/c.rs runs each case by name, in an empty directory. */

#define _GNU_SOURCE
#include <anonlock.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define GIVES(wanted, call) gives(__LINE__, #call, (long)(wanted), (long)(call))
#define OK(call) GIVES(0, call)
#define SAYS(words) GIVES(1, strstr(anonlock_error(), words) != NULL)

static void gives(int line, const char *call, long wanted, long found) {
    if (found != wanted) {
        fprintf(stderr, "line %d: %s gave %ld, not %ld (%s)\n", line, call, found, wanted, anonlock_error());
        _exit(1);
    }
}

static anonlock_t *plain(void) {
    anonlock_t *lock;
    OK(anonlock_open("lock", &lock));
    return lock;
}

static anonlock_t *counter(void) {
    anonlock_t *lock;
    OK(anonlock_open_data("lock", sizeof(uint64_t), sizeof(uint64_t), &lock));
    return lock;
}

static void reap(int status) {
    int found;
    GIVES(1, wait(&found) > 0);
    GIVES(status, found);
}

static void await_a_waiter(void) {
    OK(system("until \"$ANONLOCK\" dump -f lock --json | grep -q '\"waiting\"'; do sleep 0.01; done"));
}

static void a_hold_keeps_others_out(void) {
    anonlock_t *first = plain(), *second = plain();
    struct timespec start, end;
    OK(anonlock_lock(first));
    GIVES(EBUSY, anonlock_trylock(second));
    GIVES(ETIMEDOUT, anonlock_timedlock(second, 0));
    clock_gettime(CLOCK_MONOTONIC, &start);
    GIVES(ETIMEDOUT, anonlock_timedlock(second, 20000000));
    clock_gettime(CLOCK_MONOTONIC, &end);
    GIVES(1, (end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec >= 20000000);
    OK(anonlock_unlock(first));
    OK(anonlock_timedlock(second, UINT64_MAX));
    OK(anonlock_close(first));
    OK(anonlock_close(second));
}

static void misuse_is_an_error(void) {
    anonlock_t *lock = plain(), *other = lock;
    OK(strlen(anonlock_error()));
    GIVES(EPERM, anonlock_unlock(lock));
    GIVES(EPERM, anonlock_abandon(lock));
    SAYS("lock: this handle does not hold");
    OK(anonlock_lock(lock));
    GIVES(EDEADLK, anonlock_lock(lock));
    GIVES(EDEADLK, anonlock_trylock_shared(lock));
    GIVES(EBUSY, anonlock_trylock(plain()));
    GIVES(NULL, anonlock_data(lock));
    OK(anonlock_unlock(lock));
    GIVES(EINVAL, anonlock_lock_slot(lock, 0));
    GIVES(EINVAL, anonlock_lock_slot(lock, SIZE_MAX));
    OK(anonlock_lock(lock));

    GIVES(EINVAL, anonlock_open(NULL, &other));
    GIVES(NULL, other);
    GIVES(EINVAL, anonlock_open("lock", NULL));
    GIVES(EINVAL, anonlock_named(NULL, &other));
    GIVES(EINVAL, anonlock_lock(NULL));
    GIVES(EINVAL, anonlock_unlock(NULL));
    SAYS("NULL");
    GIVES(NULL, anonlock_data(NULL));
    GIVES(-1, anonlock_slot(NULL));
    OK(anonlock_close(NULL));
}

static void *fail_otherwise(void *unused) {
    OK(strlen(anonlock_error()));
    GIVES(EINVAL, anonlock_lock(NULL));
    return unused;
}

static void a_refusal_has_an_errno_and_a_message(void) {
    anonlock_t *lock;
    pthread_t thread;
    GIVES(ENOENT, anonlock_open("missing/lock", &lock));
    OK(pthread_create(&thread, NULL, fail_otherwise, NULL));
    OK(pthread_join(thread, NULL));
    SAYS("missing/lock: ");
    SAYS("create the directory");
    GIVES(EISDIR, anonlock_open(getenv("ANONLOCK_DIR"), &lock));
    OK(system("echo precious > notes"));
    GIVES(EINVAL, anonlock_open("notes", &lock));
    SAYS("not an anonlock file");
    GIVES(EINVAL, anonlock_named("a\n", &lock));
    GIVES(EINVAL, anonlock_named("a/b", &lock));
    GIVES(EINVAL, anonlock_named("\xff", &lock));
    GIVES(EINVAL, anonlock_open_data("data", 8, 0, &lock));
    GIVES(EINVAL, anonlock_open_data("data", 8, 3, &lock));
    GIVES(EINVAL, anonlock_open_data("data", SIZE_MAX, 8, &lock));
    GIVES(-1, access("data", F_OK));
    OK(anonlock_open("\xff", &lock));
    OK(unlink("\xff"));
    GIVES(EAGAIN, anonlock_open("\xff", &lock));
}

static void a_name_is_that_of_the_command(void) {
    anonlock_t *lock, *other;
    OK(anonlock_named_data("build", 4, 4, &lock));
    OK(anonlock_named("build", &other));
    OK(anonlock_lock(lock));
    GIVES(EBUSY, anonlock_trylock(other));
    GIVES(42 << 8, system("\"$ANONLOCK\" run --name build -q -n -E 42 -- true"));
}

static void unfinished_work_is_reported(void) {
    anonlock_t *lock = counter(), *closed = plain();
    if (fork() == 0) {
        OK(anonlock_lock(lock));
        *(uint64_t *)anonlock_data(lock) = 7;
        raise(SIGKILL);
    }
    reap(SIGKILL);
    GIVES(EOWNERDEAD, anonlock_lock_shared(lock));
    GIVES(7, *(uint64_t *)anonlock_data(lock));
    OK(anonlock_unlock(lock));
    GIVES(EOWNERDEAD, anonlock_trylock(lock));
    OK(anonlock_unlock(lock));

    OK(anonlock_lock(lock));
    OK(anonlock_abandon(lock));
    GIVES(EOWNERDEAD, anonlock_lock(closed));
    OK(anonlock_unlock(closed));

    OK(anonlock_lock(closed));
    OK(anonlock_close(closed));
    GIVES(EOWNERDEAD, anonlock_lock(lock));
}

static void readers_and_slots_share(void) {
    anonlock_t *first = plain(), *second = plain(), *third = plain();
    OK(anonlock_lock_shared(first));
    OK(anonlock_timedlock_shared(second, 1));
    GIVES(-1, anonlock_slot(first));
    GIVES(EBUSY, anonlock_trylock(third));
    OK(anonlock_unlock(first));
    OK(anonlock_abandon(second));

    OK(anonlock_lock_slot(first, 2));
    OK(anonlock_trylock_slot(second, 2));
    GIVES(0, anonlock_slot(first));
    GIVES(1, anonlock_slot(second));
    GIVES(EBUSY, anonlock_trylock_slot(third, 2));
    GIVES(ETIMEDOUT, anonlock_timedlock_slot(third, 2, 1000));
    OK(anonlock_unlock(second));
    GIVES(-1, anonlock_slot(second));
}

static void data_has_its_size_and_alignment(void) {
    anonlock_t *lock, *other;
    OK(anonlock_open_data("lock", 8192, 4096, &lock));
    GIVES(NULL, anonlock_data(lock));
    OK(anonlock_lock(lock));
    GIVES(0, (uintptr_t)anonlock_data(lock) % 4096);
    GIVES(0, ((char *)anonlock_data(lock))[8191]);
    OK(anonlock_unlock(lock));
    GIVES(NULL, anonlock_data(lock));
    GIVES(EINVAL, anonlock_lock_slot(lock, 2));
    GIVES(EINVAL, anonlock_open_data("lock", 4096, 4096, &other));
    GIVES(EINVAL, anonlock_open_data("lock", 8192, 8, &other));
}

static void *count(void *lock) {
    for (int turn = 0; turn < 5000; turn++) {
        int result;
        while ((result = anonlock_lock(lock)) == EDEADLK) sched_yield();
        OK(result);
        volatile uint64_t *value = anonlock_data(lock);
        uint64_t before = *value;
        if (turn % 100 == 0) sched_yield();
        *value = before + 1;
        OK(anonlock_unlock(lock));
    }
    return NULL;
}

/* tests/bindings/c.rs then reads the sum through a Mutex<u64>. */
static void children_and_threads_count(void) {
    anonlock_t *inherited = counter();
    for (int child = 0; child < 3; child++) {
        if (fork() == 0) {
            pthread_t threads[3];
            for (int i = 0; i < 3; i++) OK(pthread_create(&threads[i], NULL, count, i ? inherited : counter()));
            for (int i = 0; i < 3; i++) OK(pthread_join(threads[i], NULL));
            _exit(0);
        }
    }
    for (int child = 0; child < 3; child++) reap(0);
}

static void a_child_does_not_inherit_the_hold(void) {
    anonlock_t *lock = counter();
    OK(anonlock_lock(lock));
    if (fork() == 0) _exit(anonlock_close(lock));
    reap(0);
    if (fork() == 0) {
        GIVES(NULL, anonlock_data(lock));
        GIVES(EPERM, anonlock_unlock(lock));
        GIVES(EBUSY, anonlock_trylock(lock));
        OK(anonlock_lock(lock));
        GIVES(1, *(uint64_t *)anonlock_data(lock));
        _exit(anonlock_unlock(lock));
    }
    await_a_waiter();
    *(uint64_t *)anonlock_data(lock) = 1;
    OK(anonlock_unlock(lock));
    reap(0);
}

static void *take(void *lock) {
    OK(anonlock_lock(lock));
    return NULL;
}

static void a_waiting_handle_refuses_other_threads_but_not_a_child(void) {
    anonlock_t *holder = plain(), *waiter = plain();
    pthread_t thread;
    OK(anonlock_lock(holder));
    OK(pthread_create(&thread, NULL, take, waiter));
    await_a_waiter();
    GIVES(EDEADLK, anonlock_lock(waiter));
    GIVES(EPERM, anonlock_unlock(waiter));
    GIVES(EBUSY, anonlock_close(waiter));
    if (fork() == 0) {
        OK(anonlock_lock(waiter));
        _exit(anonlock_unlock(waiter));
    }
    OK(anonlock_unlock(holder));
    OK(pthread_join(thread, NULL));
    OK(anonlock_unlock(waiter));
    reap(0);
}

enum { INHERITED = 100 };

static void *use_each(void *handles) {
    for (int i = 0; i < INHERITED; i++) {
        OK(anonlock_lock(((anonlock_t **)handles)[i]));
        OK(anonlock_unlock(((anonlock_t **)handles)[i]));
    }
    return NULL;
}

static void a_fork_finds_a_handle_whole_while_it_attaches_anew(void) {
    anonlock_t *handles[INHERITED];
    for (int i = 0; i < INHERITED; i++) handles[i] = plain();
    for (int round = 0; round < 60; round++) {
        if (fork() == 0) {
            pthread_t user;
            OK(pthread_create(&user, NULL, use_each, handles));
            while (pthread_tryjoin_np(user, NULL) != 0) {
                if (fork() == 0) {
                    for (int i = 0; i < INHERITED; i++) OK(anonlock_close(handles[i]));
                    _exit(0);
                }
                reap(0);
            }
            _exit(0);
        }
        reap(0);
    }
}

static void truncation_is_survived(void) {
    anonlock_t *lock = plain();
    OK(truncate("lock", 0));
    GIVES(EAGAIN, anonlock_lock(lock));
    SAYS("truncated");
    OK(anonlock_lock(lock));
}

/* `holder` has the lock. Nothing here but the library could act on the cancellation. */
static void *call_while_cancelled(void *holder) {
    int state;
    OK(pthread_cancel(pthread_self()));
    anonlock_t *lock = plain();
    GIVES(EBUSY, anonlock_trylock(lock));
    GIVES(ETIMEDOUT, anonlock_timedlock(lock, 20000000));
    OK(anonlock_unlock(holder));
    OK(anonlock_lock(lock));
    /* A release that finds its file emptied lets go of it, with cancellation enabled. */
    anonlock_t *emptied;
    OK(anonlock_open("emptied", &emptied));
    OK(anonlock_lock(emptied));
    OK(truncate("emptied", 0));
    OK(anonlock_unlock(emptied));
    OK(anonlock_close(emptied));
    OK(anonlock_abandon(lock));
    /* The library's fork handler runs in the child, whose lock call then attaches anew.
     * A child that was cancelled would exit with 0. */
    if (fork() == 0) _exit(anonlock_lock(lock) == EOWNERDEAD && anonlock_unlock(lock) == 0 ? 7 : 1);

    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state));
    GIVES(PTHREAD_CANCEL_ENABLE, state);
    reap(7 << 8);
    OK(anonlock_close(plain()));
    OK(pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &state));
    GIVES(PTHREAD_CANCEL_DISABLE, state);

    OK(anonlock_close(lock));
    OK(anonlock_lock(holder));
    pthread_testcancel();
    return NULL;
}

static void a_cancellation_stays_pending_through_every_call(void) {
    anonlock_t *holder = plain();
    pthread_t thread;
    void *result;
    OK(anonlock_lock(holder));
    OK(pthread_create(&thread, NULL, call_while_cancelled, holder));
    OK(pthread_join(thread, &result));
    GIVES(PTHREAD_CANCELED, result);
    /* The thread's last call took this hold. */
    OK(anonlock_unlock(holder));
}

static void fail_at_exit(void) {
    GIVES(EINVAL, anonlock_lock(NULL));
    GIVES(1, anonlock_error() != NULL);
}

static void calls_work_in_exit_handlers(void) {
    GIVES(EINVAL, anonlock_lock(NULL));
    OK(atexit(fail_at_exit));
}

#define CASE(name) {#name, name}
static const struct {
    const char *name;
    void (*run)(void);
} CASES[] = {
    CASE(a_hold_keeps_others_out),
    CASE(misuse_is_an_error),
    CASE(a_refusal_has_an_errno_and_a_message),
    CASE(a_name_is_that_of_the_command),
    CASE(unfinished_work_is_reported),
    CASE(readers_and_slots_share),
    CASE(data_has_its_size_and_alignment),
    CASE(children_and_threads_count),
    CASE(a_child_does_not_inherit_the_hold),
    CASE(a_waiting_handle_refuses_other_threads_but_not_a_child),
    CASE(a_fork_finds_a_handle_whole_while_it_attaches_anew),
    CASE(truncation_is_survived),
    CASE(a_cancellation_stays_pending_through_every_call),
    CASE(calls_work_in_exit_handlers),
};

/* Without an argument, it lists the cases. */
int main(int argc, char **argv) {
    alarm(120);
    for (size_t i = 0; i < sizeof CASES / sizeof *CASES; i++) {
        if (argc == 1) {
            puts(CASES[i].name);
        } else if (strcmp(argv[1], CASES[i].name) == 0) {
            CASES[i].run();
            return 0;
        }
    }
    return argc != 1;
}
