/*
 * Starts a shell that gets a signal when the calling thread dies.
 *
 * From Python that takes a `fork`, which copies the page tables of the whole daemon, and then costs
 * it a fault on each page that it writes. `vfork` does neither.
 */

#include "_companion.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define CLOSE_RANGE 436 /* the same on every architecture in use */

/* It shares the parent's memory, so it makes only system calls. It returns if one has failed. */
static void become_shell(char *const *words, const int *streams, int death_signal, long most_open)
{
    const struct sigaction usual = {.sa_handler = SIG_DFL};
    sigset_t none;

    for (int number = 1; number < NSIG; number++)
        sigaction(number, &usual, NULL);
    if (setsid() < 0 || prctl(PR_SET_PDEATHSIG, death_signal) < 0)
        return;
    for (int number = 0; number < 3; number++)
        if (dup2(streams[number], number) < 0)
            return;
    if (syscall(CLOSE_RANGE, 3, ~0u, 0) < 0)
        for (int number = 3; number < most_open; number++)
            close(number);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    execv("/bin/sh", words);
}

/* Sets `failure` to an errno if there is no shell. Its own frame is all that the child can spoil. */
static __attribute__((noinline)) pid_t start(char *const *words, const int *streams,
                                             int death_signal, volatile int *failure)
{
    const long most_open = sysconf(_SC_OPEN_MAX);
    const pid_t child = vfork();

    if (child == 0) {
        become_shell(words, streams, death_signal, most_open);
        *failure = errno;
        _exit(1);
    }
    if (child < 0)
        *failure = errno;
    return child;
}

PyObject *spawn_shell(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    char *words[] = {"sh", "-c", NULL, NULL, NULL};
    int streams[3], death_signal;
    volatile int failure = 0;
    sigset_t all, before;
    pid_t child;

    if (!PyArg_ParseTuple(arguments, "ss(iii)i", &words[2], &words[3], &streams[0], &streams[1],
                          &streams[2], &death_signal))
        return NULL;
    sigfillset(&all); /* No handler of ours may run in the child. */
    pthread_sigmask(SIG_SETMASK, &all, &before);
    child = start(words, streams, death_signal, &failure);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!failure)
        return PyLong_FromLong(child);
    if (child > 0)
        waitpid(child, NULL, 0);
    errno = failure;
    return PyErr_SetFromErrnoWithFilename(PyExc_OSError, "/bin/sh");
}
