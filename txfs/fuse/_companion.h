/* What the parts of the companion share. */

#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#define FUSE_USE_VERSION 35
#include <dlfcn.h>
#include <errno.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

/* Defines `real_NAME`, which finds libfuse's own NAME. */
#define REAL(name)                                                                                 \
    static __typeof__(name) *real_##name(void)                                                     \
    {                                                                                              \
        static __typeof__(name) *found;                                                            \
        if (!found)                                                                                \
            found = (__typeof__(name) *)dlsym(RTLD_NEXT, #name);                                   \
        return found;                                                                              \
    }

#define FUNCTION(name) static PyObject *name(PyObject *Py_UNUSED(module), PyObject *arguments)

/* The module is loaded with RTLD_GLOBAL, and these names must not stand in for anyone's. */
#pragma GCC visibility push(hidden)

extern struct fuse_session *the_session;
extern int keeps_locks;

/* The request that was read last. Whoever takes it copies what they need before the next. */
extern struct fuse_buf received;
extern int received_size;

/* Who sent the request that was read last, and with which flags. */
extern struct origin {
    struct fuse_in_header header;
    uint32_t flags;
    int direct;
    int write_back;
    int overtaken;
} present;

void note_origin(const struct fuse_in_header *header);

int add_origin(PyObject *module);
int add_reader(PyObject *module);
PyObject *spawn_shell(PyObject *module, PyObject *arguments);

#pragma GCC visibility pop
