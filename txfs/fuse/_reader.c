/*
 * Reads the kernel's requests, and finds the cheapest way to answer each:
 *
 *   1. from what is known here, without Python;
 *   2. by an express handler, a Python function that never waits and may decline;
 *   3. through pyfuse3.
 */

#include "_companion.h"

#include <poll.h>
#include <sys/uio.h>
#include <time.h>

struct fuse_buf received;
int received_size;
static unsigned long long requests_read;

/* Answers the present request. That fails only if it has been withdrawn, or the mount is gone. */
static int answer(int error, const void *body, size_t size)
{
    struct fuse_out_header header = {(uint32_t)(sizeof header + size), -error,
                                     present.header.unique};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)body, size}};

    (void)!writev(fuse_session_fd(the_session), parts, size ? 2 : 1);
    return 1;
}

/* ---- What is known without asking Python ---- */

#define SLOTS 4096
#define SLOT(node) ((node) % SLOTS) /* by the file's number, so the same in every view */

/* Nodes without any extended attribute or access control list. One may push another out. */
static fuse_ino_t bare[SLOTS];
/* Nodes without capabilities, which the kernel asks for before most changes to a file. */
static fuse_ino_t powerless[SLOTS];
/* Whether an `fcntl` lock has ever been asked for on a file of this slot. */
static char may_be_locked[SLOTS];

/*
 * The kernel drops a directory's attributes whenever it changes a name in it, and asks for them
 * again in the very next permission check. So they are fetched while the program is still waking.
 * They go with every change that could concern them, and when the kernel is told to drop its own.
 */
static struct foreseen {
    fuse_ino_t node;
    unsigned long long era;
    struct fuse_attr_out attributes;
} foreseen[SLOTS / 4];
static unsigned long long era;

#define FORESEEN(node) (&foreseen[(node) % (SLOTS / 4)])

static void doubt_foreseen(fuse_ino_t node)
{
    if (FORESEEN(node)->node == node)
        FORESEEN(node)->node = 0;
}

/* Only for names that are stored. The daemon makes up the values of some others. */
static int lacks_xattr(fuse_ino_t node, const char *name)
{
    if (!strcmp(name, "security.capability"))
        return powerless[SLOT(node)] == node;
    return bare[SLOT(node)] == node && (!strcmp(name, "system.posix_acl_access") ||
                                        !strcmp(name, "system.posix_acl_default"));
}

/* Returns whether it has answered. */
static int answer_if_known(const struct fuse_in_header *request)
{
    static const struct fuse_getxattr_out no_names;
    const struct fuse_getxattr_in *xattr = (const void *)(request + 1);
    const struct foreseen *known = FORESEEN(request->nodeid);
    size_t slot = SLOT(request->nodeid);

    switch (request->opcode) {
    case FUSE_GETATTR:
        return known->node == request->nodeid && known->era == era &&
               answer(0, &known->attributes, sizeof known->attributes);
    case FUSE_SETLK:
    case FUSE_SETLKW:
        may_be_locked[slot] = 1;
        return 0;
    case FUSE_FLUSH:
        return !may_be_locked[slot] && answer(keeps_locks ? 0 : ENOSYS, NULL, 0);
    case FUSE_GETXATTR:
        return lacks_xattr(request->nodeid, (const char *)(xattr + 1)) && answer(ENODATA, NULL, 0);
    case FUSE_LISTXATTR:
        return bare[slot] == request->nodeid &&
               answer(0, &no_names, xattr->size ? 0 : sizeof no_names);
    }
    return 0;
}

/* ---- Express handlers ---- */

#define OPCODES 64

static struct express {
    PyObject *handler;
    PyObject *judge;
    char layout[32];
    Py_ssize_t arguments;
} express[OPCODES];

/* Takes one field from `*at`. The kernel sends every field that its opcode has. */
static PyObject *take_field(char kind, const char **at, const char *end)
{
    const char *start = *at;
    uint32_t word;
    uint64_t wide;

    switch (kind) {
    case 'I':
        memcpy(&word, start, sizeof word), *at += sizeof word;
        return PyLong_FromUnsignedLong(word);
    case 'Q':
    case 'q':
        memcpy(&wide, start, sizeof wide), *at += sizeof wide;
        return kind == 'Q' ? PyLong_FromUnsignedLongLong(wide) : PyLong_FromLongLong((int64_t)wide);
    case 's':
        *at += strlen(start) + 1;
        return PyBytes_FromString(start);
    default:
        *at = end;
        return PyBytes_FromStringAndSize(start, end - start);
    }
}

static PyObject *arguments_for(const struct express *way, const struct fuse_in_header *request)
{
    const char *at = (const char *)(request + 1), *end = (const char *)request + request->len;
    PyObject *arguments = PyTuple_New(way->arguments);
    Py_ssize_t index = 2;

    if (!arguments)
        return NULL;
    PyTuple_SetItem(arguments, 0, PyLong_FromUnsignedLongLong(request->nodeid));
    PyTuple_SetItem(arguments, 1, PyLong_FromUnsignedLong(request->pid));
    for (const char *kind = way->layout; *kind && !PyErr_Occurred(); kind++) {
        if (*kind == '-')
            at += sizeof(uint32_t);
        else
            PyTuple_SetItem(arguments, index++, take_field(*kind, &at, end));
    }
    if (PyErr_Occurred())
        Py_CLEAR(arguments);
    return arguments;
}

/* Turns the exception that is set into what a handler would return. */
static PyObject *judged(const struct express *way, fuse_ino_t node)
{
    PyObject *type, *error, *traceback, *result;

    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    result = PyObject_CallFunction(way->judge, "KO", (unsigned long long)node, error);
    Py_XDECREF(type);
    Py_XDECREF(error);
    Py_XDECREF(traceback);
    if (!result)
        PyErr_WriteUnraisable(way->judge);
    return result;
}

static const struct express *express_for(const struct fuse_in_header *request)
{
    return request->opcode < OPCODES && express[request->opcode].handler ? &express[request->opcode]
                                                                         : NULL;
}

static PyObject *call(const struct express *way, const struct fuse_in_header *request)
{
    PyObject *arguments = arguments_for(way, request);
    PyObject *result = arguments ? PyObject_CallObject(way->handler, arguments) : NULL;

    Py_XDECREF(arguments);
    return result ? result : judged(way, request->nodeid);
}

static void foresee(const struct fuse_in_header *request)
{
    struct foreseen *known = FORESEEN(request->nodeid);
    PyObject *result = call(&express[FUSE_GETATTR], request);

    if (result && PyBytes_Check(result) && PyBytes_Size(result) == sizeof known->attributes) {
        memcpy(&known->attributes, PyBytes_AsString(result), sizeof known->attributes);
        known->node = request->nodeid, known->era = era;
    }
    Py_XDECREF(result);
}

/* Of an express request that has been answered. Only directories are foreseen. */
static void heed_change(const struct fuse_in_header *request, int succeeded)
{
    switch (request->opcode) {
    case FUSE_SETATTR:
    case FUSE_SETXATTR:
    case FUSE_REMOVEXATTR:
        doubt_foreseen(request->nodeid);
        break;
    case FUSE_RENAME:
    case FUSE_RENAME2:
    case FUSE_RMDIR:
        era++; /* These also change directories that the request does not name by their nodes. */
        /* fall through */
    case FUSE_CREATE:
    case FUSE_LINK:
    case FUSE_MKDIR:
    case FUSE_SYMLINK:
    case FUSE_UNLINK:
        doubt_foreseen(request->nodeid);
        if (succeeded && express[FUSE_GETATTR].handler)
            foresee(request);
    }
}

/* Any other type must not pass for success: an empty answer to a read is the file's end. */
static int error_in(PyObject *result)
{
    if (result && PyLong_Check(result))
        return (int)PyLong_AsLong(result);
    return result && PyBytes_Check(result) ? 0 : EIO;
}

/* Returns whether the request is done with. Needs the GIL. */
static int answer_by(const struct express *way, const struct fuse_in_header *request)
{
    PyObject *result = call(way, request);
    int error = error_in(result);
    int takes_answer = request->opcode != FUSE_FORGET && request->opcode != FUSE_BATCH_FORGET;
    int is_done = result != Py_None;

    if (is_done && takes_answer) {
        if (result && PyBytes_Check(result))
            answer(0, PyBytes_AsString(result), (size_t)PyBytes_Size(result));
        else
            answer(error, NULL, 0);
    }
    Py_XDECREF(result);
    if (is_done)
        heed_change(request, !error);
    return is_done;
}

/* ---- Reading ---- */

REAL(fuse_session_receive_buf)

static double seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void doze(double length)
{
    struct pollfd device = {.fd = fuse_session_fd(the_session), .events = POLLIN};

    ppoll(&device, 1, &(struct timespec){.tv_nsec = (long)(length * 1e9)}, NULL);
}

/* Other threads may run while it waits. None of them touches what is known here. */
static void let_others_run(PyThreadState **thread)
{
    if (!*thread)
        *thread = PyEval_SaveThread();
}

static void hold_the_gil(PyThreadState **thread)
{
    if (*thread)
        PyEval_RestoreThread(*thread);
    *thread = NULL;
}

/* Returns whether it has dealt with the request that has just been read. */
static int dispatch(PyThreadState **thread)
{
    const struct fuse_in_header *request = received.mem;
    const struct express *way;

    requests_read++;
    note_origin(request);
    if (answer_if_known(request))
        return 1;
    if (present.overtaken || !(way = express_for(request)))
        return 0;
    hold_the_gil(thread);
    return answer_by(way, request);
}

enum outcome { QUIET, BUSY, FOUND };

static enum outcome read_requests(double linger, double deadline, int may_doze)
{
    PyThreadState *thread = NULL;
    double now = seconds(), give_up = now + linger;
    enum outcome outcome = QUIET;

    for (;;) {
        received_size = real_fuse_session_receive_buf()(the_session, &received);
        if (received_size > 0 && dispatch(&thread)) {
            outcome = BUSY, give_up = (now = seconds()) + linger;
        } else if (received_size != -EAGAIN && received_size != -EINTR) {
            outcome = FOUND; /* or the session's end, or an error */
            break;
        } else if ((now = seconds()) >= give_up) {
            outcome = QUIET;
            if (!may_doze)
                break;
        }
        if (now >= deadline)
            break;
        let_others_run(&thread);
        if (outcome == QUIET && now >= give_up)
            doze(deadline - now);
    }
    hold_the_gil(&thread);
    return outcome;
}

/* ---- For Python ---- */

FUNCTION(receive)
{
    double linger, deadline;
    int may_doze;

    if (!PyArg_ParseTuple(arguments, "ddp", &linger, &deadline, &may_doze))
        return NULL;
    return PyLong_FromLong(read_requests(linger, deadline, may_doze));
}

FUNCTION(count_requests)
{
    (void)arguments;
    return PyLong_FromUnsignedLongLong(requests_read);
}

FUNCTION(set_express)
{
    unsigned opcode;
    const char *layout;
    PyObject *handler, *judge;
    struct express *way;

    if (!PyArg_ParseTuple(arguments, "IsOO", &opcode, &layout, &handler, &judge))
        return NULL;
    if (opcode >= OPCODES || strlen(layout) >= sizeof way->layout ||
        layout[strspn(layout, "IQqsy-")])
        return PyErr_Format(PyExc_ValueError, "bad layout %s for opcode %u", layout, opcode);
    way = &express[opcode];
    Py_XDECREF(way->handler);
    Py_XDECREF(way->judge);
    *way = (struct express){Py_NewRef(handler), Py_NewRef(judge), "", 2};
    for (strcpy(way->layout, layout); *layout; layout++)
        way->arguments += *layout != '-';
    Py_RETURN_NONE;
}

FUNCTION(doubt_directories)
{
    (void)arguments;
    era++;
    Py_RETURN_NONE;
}

FUNCTION(note_absent)
{
    unsigned long long node;
    int is_bare;

    if (!PyArg_ParseTuple(arguments, "Kp", &node, &is_bare))
        return NULL;
    powerless[SLOT(node)] = node;
    if (is_bare)
        bare[SLOT(node)] = node;
    Py_RETURN_NONE;
}

static void doubt_node(uint64_t node)
{
    if (bare[SLOT(node)] == node)
        bare[SLOT(node)] = 0;
    if (powerless[SLOT(node)] == node)
        powerless[SLOT(node)] = 0;
    doubt_foreseen(node);
}

FUNCTION(doubt)
{
    unsigned long long node = PyLong_AsUnsignedLongLong(arguments);

    if (PyErr_Occurred())
        return NULL;
    doubt_node(node);
    Py_RETURN_NONE;
}

FUNCTION(drop_attributes)
{
    unsigned long long base;
    PyObject *files, *missing;

    if (!PyArg_ParseTuple(arguments, "KO!", &base, &PyList_Type, &files) ||
        !(missing = PyList_New(0)))
        return NULL;
    for (Py_ssize_t index = 0; index < PyList_Size(files); index++) {
        PyObject *file = PyList_GetItem(files, index);
        uint64_t node = base | PyLong_AsUnsignedLongLong(file);

        doubt_node(node);
        /* A negative offset leaves the pages alone, so this never blocks. */
        if (PyErr_Occurred() || (fuse_lowlevel_notify_inval_inode(the_session, node, -1, 0) &&
                                 PyList_Append(missing, file))) {
            Py_DECREF(missing);
            return NULL;
        }
    }
    return missing;
}

int add_reader(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"receive", receive, METH_VARARGS, NULL},
        {"count_requests", count_requests, METH_NOARGS, NULL},
        {"set_express", set_express, METH_VARARGS, NULL},
        {"note_absent", note_absent, METH_VARARGS, NULL},
        {"doubt", doubt, METH_O, NULL},
        {"drop_attributes", drop_attributes, METH_VARARGS, NULL},
        {"doubt_directories", doubt_directories, METH_NOARGS, NULL},
        {NULL, NULL, 0, NULL},
    };

    if (add_origin(module) < 0 || PyModule_AddIntMacro(module, QUIET) < 0 ||
        PyModule_AddIntMacro(module, BUSY) < 0 || PyModule_AddIntMacro(module, FOUND) < 0)
        return -1;
    return PyModule_AddFunctions(module, functions);
}
