//! The locks whose interleavings matter. The model check swaps in shuttle's.

#[cfg(not(all(test, feature = "shuttle")))]
pub(crate) use parking_lot::{Condvar, Mutex, RwLock};

#[cfg(all(test, feature = "shuttle"))]
pub(crate) use self::checked::{Condvar, Mutex, RwLock};

pub(super) const IS_MODEL_CHECK: bool = cfg!(all(test, feature = "shuttle"));

/// Lets the model check switch threads before a step under a lock that it cannot see.
#[inline]
pub(super) fn switch_point() {
    #[cfg(all(test, feature = "shuttle"))]
    shuttle::thread::sleep(std::time::Duration::ZERO);
}

/// Shuttle's locks, with parking_lot's signatures.
#[cfg(all(test, feature = "shuttle"))]
mod checked {
    use shuttle::sync;

    pub(crate) struct RwLock<T>(sync::RwLock<T>);
    pub(crate) struct Mutex<T>(sync::Mutex<T>);
    pub(crate) struct Guard<'a, T>(Option<sync::MutexGuard<'a, T>>);
    pub(crate) struct Condvar(sync::Condvar);

    impl<T> RwLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(sync::RwLock::new(value))
        }

        pub(crate) fn read(&self) -> sync::RwLockReadGuard<'_, T> {
            self.0.read().unwrap()
        }

        pub(crate) fn try_read(&self) -> Option<sync::RwLockReadGuard<'_, T>> {
            self.0.try_read().ok()
        }

        pub(crate) fn write(&self) -> sync::RwLockWriteGuard<'_, T> {
            self.0.write().unwrap()
        }

        /// Only a child of `fork` acts on these two.
        pub(crate) fn is_locked(&self) -> bool {
            false
        }

        pub(crate) fn is_locked_exclusive(&self) -> bool {
            false
        }

        pub(crate) fn try_write(&self) -> Option<sync::RwLockWriteGuard<'_, T>> {
            self.0.try_write().ok()
        }
    }

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> Guard<'_, T> {
            Guard(self.0.lock().ok())
        }

        pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
            self.0.try_lock().ok().map(|guard| Guard(Some(guard)))
        }
    }

    impl<T> std::ops::Deref for Guard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            self.0.as_ref().unwrap()
        }
    }

    impl<T> std::ops::DerefMut for Guard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            self.0.as_mut().unwrap()
        }
    }

    impl Condvar {
        pub(crate) fn new() -> Self {
            Self(sync::Condvar::new())
        }

        pub(crate) fn wait<T>(&self, guard: &mut Guard<'_, T>) {
            guard.0 = self.0.wait(guard.0.take().unwrap()).ok();
        }

        /// The model has no time, so no wait runs out.
        pub(crate) fn wait_while_for<T>(
            &self,
            guard: &mut Guard<'_, T>,
            waits: impl Fn(&mut T) -> bool,
            _timeout: std::time::Duration,
        ) {
            while waits(guard) {
                self.wait(guard);
            }
        }

        pub(crate) fn notify_all(&self) {
            self.0.notify_all();
        }
    }
}
