//! The locks whose interleavings matter. The model check swaps in shuttle's.

#[cfg(not(all(test, feature = "shuttle")))]
pub(crate) use parking_lot::{Condvar, Mutex, RwLock};

#[cfg(all(test, feature = "shuttle"))]
pub(crate) use self::checked::{Condvar, Mutex, RwLock};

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

        pub(crate) fn notify_all(&self) {
            self.0.notify_all();
        }
    }
}
