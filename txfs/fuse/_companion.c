/*
 * The parts of FUSE that pyfuse3 leaves out.
 *
 * This module is loaded with RTLD_GLOBAL before pyfuse3, so the dynamic linker gives pyfuse3 the
 * functions below in place of libfuse's own. Each does a little and calls the real one:
 *
 *   fuse_session_new          adds operations to pyfuse3's table, and asks for more capabilities
 *   fuse_session_receive_buf  hands over the request that `receive` has read
 *   fuse_session_process_buf  notes who sent the request and with which flags
 *   fuse_reply_entry etc.     lets the inode number that programs see differ from the node id
 *
 * It uses only libfuse's public interface and the kernel's wire format. pyfuse3 makes all of these
 * calls on one thread, with the GIL held. _reader.c reads the requests, and _companion.pyi
 * describes the Python side of all its files.
 */

#include "_companion.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/ioctl.h>

/* From the wire format. The kernel headers of older distributions lack them. */
#define OPCODE_TMPFILE 51
#define INIT_HAS_SECOND_FLAGS (1u << 30)
#define SECOND_FLAG_DIRECT_IO_ALLOW_MMAP (1u << 4)
#define INIT_IN_FLAGS_WORD 3
#define INIT_IN_SECOND_FLAGS_WORD 4
#define INIT_OUT_FLAGS_WORD 3
#define INIT_OUT_SECOND_FLAGS_WORD 8
#define INIT_OUT_WORDS 16

/* What `configure` was given. */
static PyObject *deliver;
static unsigned max_background;
static unsigned long long hidden_node_bits;
static unsigned ioctl_family;
int keeps_locks;

struct fuse_session *the_session;
static int session_was_extended;
static int maps_direct_handles;
static void (*pyfuse3_init)(void *, struct fuse_conn_info *);

/* ---- The operations that are added ---- */

/* Calls deliver(*arguments). That answers the request, unless it could not even be called. */
static void hand_over(fuse_req_t request, PyObject *arguments)
{
    PyObject *result = arguments ? PyObject_CallObject(deliver, arguments) : NULL;

    if (!result) {
        PyErr_WriteUnraisable(deliver);
        if (request)
            fuse_reply_err(request, EIO);
    }
    Py_XDECREF(result);
    Py_XDECREF(arguments);
}

#define HAND_OVER(name, request, format, ...)                                                      \
    hand_over(request, Py_BuildValue("(sK" format ")", name, U(uintptr_t) request, __VA_ARGS__))
#define U (unsigned long long) /* for the format "K" */
#define L (long long)          /* for the format "L" */

static void on_flush(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file)
{
    (void)node;
    HAND_OVER("flush", request, "KK", U file->fh, U file->lock_owner);
}

static void on_getlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file,
                     struct flock *lock)
{
    (void)node;
    HAND_OVER("getlk", request, "KKiLL", U file->fh, U file->lock_owner, (int)lock->l_type,
              L lock->l_start, L lock->l_len);
}

static void on_setlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file,
                     struct flock *lock, int wait)
{
    (void)node;
    HAND_OVER("setlk", request, "KKiLLii", U file->fh, U file->lock_owner, (int)lock->l_type,
              L lock->l_start, L lock->l_len, (int)lock->l_pid, wait);
}

static void on_flock(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file, int how)
{
    (void)node;
    HAND_OVER("flock", request, "KKi", U file->fh, U file->lock_owner, how);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t node, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)node;
    HAND_OVER("fallocate", request, "KiLL", U file->fh, mode, L offset, L length);
}

static void on_lseek(fuse_req_t request, fuse_ino_t node, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)node;
    HAND_OVER("lseek", request, "KLi", U file->fh, L offset, whence);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t source_node, off_t source_offset,
                               struct fuse_file_info *source, fuse_ino_t target_node,
                               off_t target_offset, struct fuse_file_info *target, size_t length,
                               int flags)
{
    (void)source_node, (void)target_node, (void)flags;
    HAND_OVER("copy_file_range", request, "KLKLK", U target->fh, L target_offset, U source->fh,
              L source_offset, U length);
}

static void on_ioctl(fuse_req_t request, fuse_ino_t node, unsigned command, void *argument,
                     struct fuse_file_info *file, unsigned flags, const void *input,
                     size_t input_size, size_t output_size)
{
    (void)node, (void)argument, (void)flags, (void)output_size;
    /* Many programs ask each file whether it is a terminal, which need not reach Python. */
    if ((command & ~(_IOC_SIZEMASK << _IOC_SIZESHIFT)) != ioctl_family || !input_size)
        fuse_reply_err(request, ENOTTY);
    else
        HAND_OVER("ioctl", request, "Ky#", U file->fh, (const char *)input, (Py_ssize_t)input_size);
}

/* ---- Starting the session ---- */

static void on_init(void *data, struct fuse_conn_info *connection)
{
    pyfuse3_init(data, connection);
    /* The daemon applies the umask itself, since a default ACL overrides it. */
    connection->want |= connection->capable & (FUSE_CAP_DONT_MASK | FUSE_CAP_IOCTL_DIR);
    /* A spliced request stays in a pipe, where its header cannot be read. And the daemon counts on
     * the kernel to take part in clearing setuid bits, whatever this libfuse's default is. */
    connection->want &= ~(uint32_t)(FUSE_CAP_SPLICE_READ | FUSE_CAP_HANDLE_KILLPRIV);
    connection->max_background = connection->congestion_threshold = max_background;
}

static struct fuse_lowlevel_ops extended(const struct fuse_lowlevel_ops *given, size_t size)
{
    struct fuse_lowlevel_ops operations;

    memset(&operations, 0, sizeof operations);
    memcpy(&operations, given, size < sizeof operations ? size : sizeof operations);
    if (!deliver)
        return operations;
    pyfuse3_init = operations.init;
    operations.init = on_init;
    operations.flush = on_flush;
    if (keeps_locks) {
        operations.getlk = on_getlk;
        operations.setlk = on_setlk;
        operations.flock = on_flock;
    }
    operations.fallocate = on_fallocate;
    operations.lseek = on_lseek;
    operations.copy_file_range = on_copy_file_range;
    operations.ioctl = on_ioctl;
    session_was_extended = 1;
    return operations;
}

#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17)
REAL(fuse_session_new_versioned)

/* It has another name in C, since libfuse's releases differ in whether `version` is const. */
struct fuse_session *new_versioned(struct fuse_args *, const struct fuse_lowlevel_ops *, size_t,
                                   struct libfuse_version *,
                                   void *) __asm__("fuse_session_new_versioned");

struct fuse_session *new_versioned(struct fuse_args *arguments,
                                   const struct fuse_lowlevel_ops *given, size_t size,
                                   struct libfuse_version *version, void *data)
{
    struct fuse_lowlevel_ops operations = extended(given, size);

    return the_session = real_fuse_session_new_versioned()(arguments, &operations,
                                                           sizeof operations, version, data);
}

/* A macro by now, but a pyfuse3 that was built against an older libfuse still calls it. */
#undef fuse_session_new
struct fuse_session *fuse_session_new(struct fuse_args *, const struct fuse_lowlevel_ops *, size_t,
                                      void *);
#endif

REAL(fuse_session_new)

struct fuse_session *fuse_session_new(struct fuse_args *arguments,
                                      const struct fuse_lowlevel_ops *given, size_t size,
                                      void *data)
{
    struct fuse_lowlevel_ops operations = extended(given, size);

    return the_session = real_fuse_session_new()(arguments, &operations, sizeof operations, data);
}

/* ---- Each request ---- */

REAL(fuse_session_receive_buf)
REAL(fuse_session_process_buf)

int fuse_session_receive_buf(struct fuse_session *session, struct fuse_buf *buffer)
{
    return session_was_extended ? received_size : real_fuse_session_receive_buf()(session, buffer);
}

/*
 * Lets handles that bypass the page cache be mapped, which Linux allows from 6.6 on. libfuse 3.14
 * cannot ask for that. So its answer to INIT is caught in a pipe, and sent on with one more flag.
 */
static void process_init(struct fuse_session *session, const struct fuse_buf *buffer)
{
    const uint32_t *offer = (const uint32_t *)((const struct fuse_in_header *)buffer->mem + 1);
    struct {
        struct fuse_out_header header;
        uint32_t words[INIT_OUT_WORDS];
    } answer;
    int device = fuse_session_fd(session), saved = -1, ends[2] = {-1, -1};
    int caught = offer[INIT_IN_FLAGS_WORD] & INIT_HAS_SECOND_FLAGS &&
                 offer[INIT_IN_SECOND_FLAGS_WORD] & SECOND_FLAG_DIRECT_IO_ALLOW_MMAP &&
                 pipe2(ends, O_CLOEXEC | O_NONBLOCK) == 0 &&
                 (saved = fcntl(device, F_DUPFD_CLOEXEC, 0)) >= 0 &&
                 dup3(ends[1], device, O_CLOEXEC) >= 0;

    real_fuse_session_process_buf()(session, buffer);
    if (caught) {
        ssize_t length = read(ends[0], &answer, sizeof answer);
        int whole = length == sizeof answer && answer.header.len == sizeof answer;

        if (whole) {
            answer.words[INIT_OUT_FLAGS_WORD] |= INIT_HAS_SECOND_FLAGS;
            answer.words[INIT_OUT_SECOND_FLAGS_WORD] |= SECOND_FLAG_DIRECT_IO_ALLOW_MMAP;
        }
        if (dup3(saved, device, O_CLOEXEC) < 0 || length <= 0 ||
            write(device, &answer, (size_t)length) != length)
            fuse_session_exit(session);
        else
            maps_direct_handles = whole;
    }
    close(saved);
    close(ends[0]);
    close(ends[1]);
}

void fuse_session_process_buf(struct fuse_session *session, const struct fuse_buf *buffer)
{
    struct fuse_in_header *header = received.mem;
    void *body = header + 1;

    if (!session_was_extended) {
        real_fuse_session_process_buf()(session, buffer);
        return;
    }
    buffer = &received;
    switch (header->opcode) {
    case FUSE_INIT:
        process_init(session, buffer);
        return;
    case FUSE_INTERRUPT:
        /* It takes no answer. The request that it names has been read before it. */
        hand_over(NULL, Py_BuildValue("(sK)", "interrupt",
                                      U((struct fuse_interrupt_in *)body)->unique));
        return;
    case FUSE_SETXATTR:
        /* Given these flags, pyfuse3 would check them in a step of its own, before the write. */
        ((struct fuse_setxattr_in *)body)->flags = 0;
        break;
    case OPCODE_TMPFILE:
        /* It differs from CREATE only by O_TMPFILE in its flags, and needs no newer libfuse so. */
        header->opcode = FUSE_CREATE;
        break;
    }
    real_fuse_session_process_buf()(session, buffer);
}

/* ---- Inode numbers ---- */

REAL(fuse_reply_attr)
REAL(fuse_reply_entry)
REAL(fuse_reply_create)
REAL(fuse_add_direntry_plus)

static struct fuse_entry_param shown(const struct fuse_entry_param *entry)
{
    struct fuse_entry_param copy = *entry;

    copy.attr.st_ino &= ~hidden_node_bits;
    return copy;
}

int fuse_reply_attr(fuse_req_t request, const struct stat *attributes, double timeout)
{
    struct stat copy = *attributes;

    copy.st_ino &= ~hidden_node_bits;
    return real_fuse_reply_attr()(request, &copy, timeout);
}

int fuse_reply_entry(fuse_req_t request, const struct fuse_entry_param *entry)
{
    struct fuse_entry_param copy = shown(entry);

    return real_fuse_reply_entry()(request, &copy);
}

int fuse_reply_create(fuse_req_t request, const struct fuse_entry_param *entry,
                      const struct fuse_file_info *file)
{
    struct fuse_entry_param copy = shown(entry);

    return real_fuse_reply_create()(request, &copy, file);
}

size_t fuse_add_direntry_plus(fuse_req_t request, char *buffer, size_t size, const char *name,
                              const struct fuse_entry_param *entry, off_t next)
{
    struct fuse_entry_param copy = shown(entry);

    /* No file has this block size. Without a node, the kernel takes only the name and the type. */
    if (!copy.attr.st_blksize)
        copy.ino = 0;
    return real_fuse_add_direntry_plus()(request, buffer, size, name, &copy, next);
}

/* ---- The module ---- */

#define REQUEST(number) ((fuse_req_t)(uintptr_t)(number))

FUNCTION(configure)
{
    PyObject *function;

    if (!PyArg_ParseTuple(arguments, "OIKIp", &function, &max_background, &hidden_node_bits,
                          &ioctl_family, &keeps_locks))
        return NULL;
    Py_XDECREF(deliver);
    deliver = Py_NewRef(function);
    Py_RETURN_NONE;
}

FUNCTION(took_effect)
{
    (void)arguments;
    return PyBool_FromLong(session_was_extended);
}

FUNCTION(can_map_direct_handles)
{
    (void)arguments;
    return PyBool_FromLong(maps_direct_handles);
}

/* A reply fails only if its request has been withdrawn, so no result is passed on. */

FUNCTION(reply_error)
{
    unsigned long long request;
    int code;

    if (!PyArg_ParseTuple(arguments, "Ki", &request, &code))
        return NULL;
    fuse_reply_err(REQUEST(request), code);
    Py_RETURN_NONE;
}

FUNCTION(reply_written)
{
    unsigned long long request, count;

    if (!PyArg_ParseTuple(arguments, "KK", &request, &count))
        return NULL;
    fuse_reply_write(REQUEST(request), count);
    Py_RETURN_NONE;
}

FUNCTION(reply_offset)
{
    unsigned long long request;
    long long offset;

    if (!PyArg_ParseTuple(arguments, "KL", &request, &offset))
        return NULL;
    fuse_reply_lseek(REQUEST(request), offset);
    Py_RETURN_NONE;
}

FUNCTION(reply_lock)
{
    unsigned long long request;
    long long start, length;
    int type, pid;

    if (!PyArg_ParseTuple(arguments, "K(iLLi)", &request, &type, &start, &length, &pid))
        return NULL;
    fuse_reply_lock(REQUEST(request), &(struct flock){.l_type = (short)type,
                                                      .l_start = start,
                                                      .l_len = length,
                                                      .l_pid = pid});
    Py_RETURN_NONE;
}

FUNCTION(reply_ioctl)
{
    unsigned long long request;
    const char *data;
    Py_ssize_t size;
    int result;

    if (!PyArg_ParseTuple(arguments, "K(iy#)", &request, &result, &data, &size))
        return NULL;
    fuse_reply_ioctl(REQUEST(request), result, data, (size_t)size);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"configure", configure, METH_VARARGS, NULL},
    {"took_effect", took_effect, METH_NOARGS, NULL},
    {"can_map_direct_handles", can_map_direct_handles, METH_NOARGS, NULL},
    {"spawn_shell", spawn_shell, METH_VARARGS, NULL},
    {"reply_error", reply_error, METH_VARARGS, NULL},
    {"reply_written", reply_written, METH_VARARGS, NULL},
    {"reply_offset", reply_offset, METH_VARARGS, NULL},
    {"reply_lock", reply_lock, METH_VARARGS, NULL},
    {"reply_ioctl", reply_ioctl, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

PyMODINIT_FUNC PyInit__companion(void)
{
    static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_companion",
                                            .m_size = -1, .m_methods = functions};
    PyObject *module = PyModule_Create(&definition);

    if (module && add_reader(module) < 0)
        Py_CLEAR(module);
    return module;
}
